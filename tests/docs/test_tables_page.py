from pathlib import Path

import pandas as pd

from tests.docs.shell_blocks import run_blocks

PAGE = Path(__file__).parents[2] / "docs/tables.md"


def test_the_guide_fills_a_file_then_new_lines_then_draws(sqlite_server, tmp_path):
    printed = run_blocks(PAGE, sqlite_server.url, tmp_path)
    # The file's formula gives 4,620 for bird 9, and 4,740 for a length of 49.
    assert abs(pd.read_csv(tmp_path / "birds-completed.csv")["mass"][9] - 4620) < 40
    assert abs(int(printed.split("new,tall,49,")[1].split(",")[0]) - 4740) < 40
    draws = pd.read_csv(tmp_path / "birds-draws.csv").query("name == 'bird 9'")
    assert draws["draw"].tolist() == list(range(1, 21))
    assert draws["mass"].min() < 4620 < draws["mass"].max()
