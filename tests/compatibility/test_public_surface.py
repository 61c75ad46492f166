"""The names that the docs let a program import."""

import re
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_name_that_the_docs_list_imports_and_no_public_module_is_left_out():
    page = (ROOT / "docs/contributing.md").read_text()
    listed = dict(re.findall(r"^\| `((?:core|app)\.\w+)` \| (.*) \|$", page, re.MULTILINE))
    assert set(listed) == {f"core.{file.stem}" for file in ROOT.glob("core/[a-z]*.py")} | {"app.main"}
    for module, names in listed.items():
        assert [
            name for name in re.findall(r"`(\w+)`", names) if not hasattr(import_module(module), name)
        ] == []
