"""The matrix's warnings about its values, for a training whose recipe did not heed them."""

from typing import Any

from app.matrices.store import Revision
from core.version import Version

# The matrix's own text is not used where it names ids, since a job's record outlives their erasure.
_DETAILS = {
    "all_values_equal": "Every value is the same, so the errors mean nothing and no list can be ordered by "
    "value. To learn which pairs occur, train with `ranking` set to {}.",
    "column_ranges_differ": "The columns differ widely in size, so the large ones swamp the estimates of the "
    'small. If their units differ, train with `scale` set to "column".',
}


def unheeded_warnings(entries: Revision, request: dict[str, Any], made: Version) -> list[dict[str, Any]]:
    chosen = request.get("choose") or [] if request.get("preset") else []
    heeded = {
        "all_values_equal": made.ranking is not None,
        "column_ranges_differ": made.training.scale == "column" or "scale" in chosen,
        "heavy_tail": request.get("transform") != "none" or made.training.transform != "none",
    }
    return [
        {"code": each["code"], "detail": _DETAILS.get(each["code"], each["detail"])}
        for each in entries.value_warnings
        if not heeded.get(each["code"], True)
    ]
