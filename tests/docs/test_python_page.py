from pathlib import Path

from app.client import Client
from tests.docs.python_blocks import run_python

PAGE = Path(__file__).parents[2] / "docs/python.md"
CHECKS = """
assert (ratings["estimate"] - ratings["rating"]).abs().mean() < 0.2
assert len(best) == 3 and all(int(item["id"]) >= 20 and item["because"] for item in best)
assert not filled.isna().any(axis=None) and filled.dtypes.equals(fruit.dtypes)
"""


def test_the_examples_on_the_python_page_run(sqlite_server, tmp_path):
    output = run_python(PAGE, sqlite_server.url, tmp_path, CHECKS)
    assert "grams_upper" in output and "422 bad_value 3" in output


def test_the_page_names_every_method():
    assert [name for name in dir(Client) if name[0] != "_" and f"`{name}`" not in PAGE.read_text()] == []
