from pathlib import Path

from tests.docs.shell_blocks import run_blocks

PAGE = Path(__file__).parents[2] / "docs/attributes.md"


def test_the_example_on_the_attributes_page_runs(sqlite_server, tmp_path):
    assert "m2,Heat,1995,Crime\nm3,Coco,,Animation\n" in run_blocks(PAGE, sqlite_server.url, tmp_path)


def test_the_example_on_the_formats_page_runs(sqlite_server, tmp_path):
    assert '"decimal":","' in run_blocks(PAGE.with_name("formats.md"), sqlite_server.url, tmp_path)
