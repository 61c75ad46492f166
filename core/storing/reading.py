"""How a version's matrix was read, as the manifest's `reading`. Only `fill` needs it."""

from collections.abc import Mapping
from typing import Any

from core.ids import Ids
from core.storing.arrays import damaged
from core.table import Filler

# What holds of any file of the same data. The rest of an upload's `read_as` is about that file alone.
KEPT = {
    "delimiter": str,
    "decimal": str,
    "day_first": bool,
    "sheet": str,
    "missing": list,
    "marker_fields": dict,
}


def pack(read_as: Mapping[str, Any], columns: Ids, filler: Filler | None) -> dict[str, Any]:
    """A marker's fields are column ids, so those that the version no longer has are left out."""
    kept = {name: read_as[name] for name in KEPT if name in read_as}
    categories = {field.name for field in filler.fields if field.levels} if filler else set()
    if "marker_fields" in kept:
        kept["marker_fields"] = {
            text: [name for name in names if name in categories or columns.find(name) >= 0]
            for text, names in kept["marker_fields"].items()
        }
    return kept


def read(stored: Mapping[str, Any]) -> dict[str, Any]:
    kept = {name: stored[name] for name in KEPT if name in stored}
    lists = [kept.get("missing", []), *kept.get("marker_fields", {}).values()]
    are_texts = all(type(own) is list and all(type(text) is str for text in own) for own in lists)
    has_types = all(type(own) is KEPT[name] for name, own in kept.items())
    if not (are_texts and has_types and kept.get("decimal", ".") in (".", ",")):
        raise damaged("its reading cannot be right")
    return kept
