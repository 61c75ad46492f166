"""The layers of the code, read from its import statements."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WEB = ["fastapi", "starlette", "uvicorn", "httpx", "pydantic"]
DATABASE = ["sqlalchemy", "alembic", "psycopg", "sqlite3"]
FORBIDDEN = {
    "core": ["app", "migrations", "dask", "distributed", *WEB, *DATABASE],
    "app/storage/chunks.py": ["app.matrices", "app.models", "app.jobs", *WEB],
    "app/matrices": ["app.models", "app.jobs", "app.main"],
    "app/models": ["app.jobs", "app.main"],
    "app/jobs": ["app.main"],
    "migrations/versions": ["app", "core"],
}


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_from_above_it(layer):
    files = [ROOT / layer] if layer.endswith(".py") else sorted((ROOT / layer).rglob("*.py"))
    assert files
    assert [
        f"{file.relative_to(ROOT)} imports {imported}"
        for file in files
        # Routes stand above every store.
        if file.name != "routes.py"
        for imported in imports_of(file)
        if any(f"{imported}.".startswith(f"{forbidden}.") for forbidden in FORBIDDEN[layer])
    ] == []
