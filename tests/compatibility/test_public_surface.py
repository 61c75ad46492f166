"""The names that a program may import, and the parameters that it may pass them."""

import inspect
import json
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Every name without an underscore that a release's public modules defined, and its parameters.
RELEASED = json.loads(Path(__file__).with_name("public_surface.json").read_text())


def test_every_name_that_the_docs_list_imports_and_no_public_module_is_left_out():
    page = (ROOT / "docs/contributing.md").read_text()
    listed = dict(re.findall(r"^\| `((?:core|app)\.\w+)` \| (.*) \|$", page, re.MULTILINE))
    assert set(listed) == {f"core.{file.stem}" for file in ROOT.glob("core/[a-z]*.py")} | {"app.main"}
    for module, names in listed.items():
        assert [
            name for name in re.findall(r"`(\w+)`", names) if not hasattr(import_module(module), name)
        ] == []


def test_a_released_name_keeps_its_parameters_and_needs_no_more():
    for module, names in RELEASED.items():
        for name, before in names.items():
            found = reduce(getattr, name.split("."), import_module(module))
            if before is not None:
                now = list(inspect.signature(found).parameters.values())
                assert [parameter.name for parameter in now[: len(before.split())]] == before.split(), name
                assert all(added.default is not added.empty for added in now[len(before.split()) :]), name
