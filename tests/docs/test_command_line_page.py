from pathlib import Path

from app.cli.failure import ExitCode
from tests.docs.shell_blocks import run_blocks

PAGE = Path(__file__).parents[2] / "docs/command-line.md"


def test_the_examples_on_the_command_line_page_run(start_app, sqlite_url, tmp_path):
    output = run_blocks(PAGE, start_app(sqlite_url).url, tmp_path)
    assert "user,film,prediction,basis" in output
    assert ",," not in (tmp_path / "scores-completed.csv").read_text()


def test_the_page_lists_every_exit_code():
    assert [code for code in ExitCode if f"\n| {code.value} |" not in PAGE.read_text()] == []
