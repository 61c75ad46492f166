"""What the docs list is what the code has."""

import re
from pathlib import Path

from app.cli.failure import ExitCode
from app.settings import Settings

DOCS = Path(__file__).parents[2] / "docs"


def test_the_operations_page_has_exactly_the_settings_that_exist_with_their_defaults():
    rows = re.findall(
        r"^\| `A2BAS_(\w+)` \| (.*?) \|", (DOCS / "operations.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(name.lower() for name, _ in rows) == sorted(Settings.model_fields)
    # A default that is none, or depends on the machine, is given in words.
    shown = {name.lower(): cell.strip("`") for name, cell in rows if cell.startswith("`")}
    fields = Settings.model_fields.items()
    fixed = {name: own.default for name, own in fields if not own.default_factory and own.default is not None}
    assert Settings(**shown).model_dump(include=set(shown)) == fixed


def test_the_command_line_page_has_every_exit_code():
    listed = re.findall(r"^\| (\d+) \|", (DOCS / "command-line.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(map(int, listed)) == sorted(code.value for code in ExitCode)
