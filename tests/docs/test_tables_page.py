from pathlib import Path

from tests.docs.shell_blocks import run_blocks

PAGE = Path(__file__).parents[2] / "docs/tables.md"


def test_the_example_on_the_tables_page_runs(sqlite_server, tmp_path):
    filled = run_blocks(PAGE, sqlite_server.url, tmp_path).split("bird 9,tall,48,")[1].split()[0]
    assert abs(int(filled) - 4620) < 40
