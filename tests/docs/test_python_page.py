from pathlib import Path

from tests.docs.python_blocks import run_python

PAGE = Path(__file__).parents[2] / "docs/python.md"
CHECKS = """
assert (ratings["rating"] - estimates).abs().mean() < 0.2
assert len(best) == 3 and all(int(item["id"]) >= 20 and item["because"] for item in best)
assert api.predict("shelf", "newcomer", [4]).basis == ["fold_in"]
assert filled.shape == (200, 50) and not filled.isna().any(axis=None)
"""


def test_the_example_on_the_python_page_runs(sqlite_server, tmp_path):
    assert "'error'" in run_python(PAGE, sqlite_server.url, tmp_path, CHECKS)
