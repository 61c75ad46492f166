"""The layers of the code, read from its import statements."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From low to high. A module is in the most specific layer that names it, and imports from none above that.
LAYERS = [
    *(
        f"core.{name}"
        for name in (
            "errors",
            "ids",
            "entries",
            "changes",
            "observations",
            "actions",
            "history",
            "attributes",
            "table",
            "recipe",
            "options",
        )
    ),
    *(f"core.{name}" for name in ("algorithms", "kernels", "data", "matrix", "synthetic", "subset")),
    *(
        f"core.{name}"
        for name in (
            "metrics",
            "likelihood",
            "levels",
            "measurements",
            "outliers",
            "ranker",
            "split",
            "model",
            "queries",
        )
    ),
    *(f"core.{name}" for name in ("storing", "version", "executor", "run", "learning", "filling")),
    *(f"core.{name}" for name in ("pipeline", "update", "evaluation", "comparison", "warmup")),
    "app.errors",
    "app.cgroups",
    "app.settings",
    "app.logs",
    "app.background",
    "app.storage",
    "app.keys",
    "app.upkeep",
    "app.processes",
    "app.http",
    "app.matrices",
    "app.models",
    "app.cluster",
    "app.jobs",
    "app.deletion",
    "app.inference_protocol",
    "app.dashboard",
    "app.monitoring",
    "app.main",
    "app.client",
    "app.cli",
    "app.__main__",
]
WEB = ["fastapi", "starlette", "uvicorn", "httpx", "pydantic"]
DATABASE = ["sqlalchemy", "alembic", "psycopg", "sqlite3"]
BANNED = {
    "core": ["app", "migrations", "dask", "distributed", *WEB, *DATABASE],
    "app.client": ["app", "core", "pyarrow", "rich", "pydantic"],
    "app.storage.chunks": WEB,
    "migrations.versions": ["app", "core"],
}


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            # The client is also installed under another name.
            assert node.level <= (file.parent == ROOT / "app/client"), f"{file} has a relative import"
            if not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): list(imports_of(file))
    for package in ("core", "app", "migrations/versions")
    for file in sorted((ROOT / package).rglob("*.py"))
    if file.stat().st_size
}


def is_in(name, package):
    return f"{name}.".startswith(f"{package}.")


def layer_of(name):
    return max((layer for layer in LAYERS if is_in(name, layer)), key=len, default=None)


def test_every_module_has_a_layer_and_every_layer_a_module():
    modules = [module for module in IMPORTS if not is_in(module, "migrations")]
    assert [module for module in modules if layer_of(module) is None] == []
    assert set(map(layer_of, modules)) == set(LAYERS)


def test_no_module_imports_from_a_layer_above_its_own():
    assert [
        f"{module} imports {imported}"
        for module, imports in IMPORTS.items()
        if layer_of(module)
        for imported in imports
        if layer_of(imported) in LAYERS[LAYERS.index(layer_of(module)) + 1 :]
    ] == []


@pytest.mark.parametrize("package", BANNED)
def test_a_package_imports_nothing_that_is_banned_from_it(package):
    modules = [module for module in IMPORTS if is_in(module, package)]
    assert modules
    assert [
        f"{module} imports {imported}"
        for module in modules
        for imported in IMPORTS[module]
        if any(is_in(imported, banned) for banned in BANNED[package])
    ] == []
