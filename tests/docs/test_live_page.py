from pathlib import Path

from tests.docs.shell_blocks import run_blocks

PAGE = Path(__file__).parents[2] / "docs/live.md"


def test_the_example_of_events_runs(sqlite_server, tmp_path):
    printed = run_blocks(PAGE, sqlite_server.url, tmp_path, "Events")
    assert "ann,m2,5" in printed and "cy,m1,2" in printed


def test_the_example_of_following_runs(sqlite_server, tmp_path):
    printed = run_blocks(PAGE, sqlite_server.url, tmp_path, "Following")
    assert '"basis":"fold_in"' in printed and '"new_entries":1' in printed
