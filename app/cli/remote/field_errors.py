"""How well each field of a table is filled, written out for people."""

from collections.abc import Callable

from app.cli.remote.display import plural, say, say_table
from app.client import Json

# A smaller gain than this share is within what another draw of hidden cells would change.
LEAST_GAIN = 0.02
MOST_SHOWN = 100


def say_fields(fields: list[Json], tell: Callable[[str], None] = say) -> None:
    if all(field["error"] is None for field in fields):
        tell("There are too few known cells to hide any, so the fills' error is not known.")
        return
    tell("Errors on known cells that were hidden from training (for a number, the RMSE in its own units):")
    say_table(
        ("field", "cells", "error", "mean or commonest level", ""), map(_line, fields[:MOST_SHOWN]), tell
    )
    if rest := fields[MOST_SHOWN:]:
        better = sum(map(_is_better, rest))
        tell(f"Of {plural(len(rest), 'more field')}, {better:,} did better than that. --json has them all.")


def _is_better(field: Json) -> bool:
    return field["error"] is not None and field["error"] < (1 - LEAST_GAIN) * field["baseline"]


def _line(field: Json) -> list[str | None]:
    error, baseline = field["error"], field["baseline"]
    if error is None:
        return [field["name"], f"{field['cells']:,}", None, None, "too few cells to tell"]
    spell = "{:.0%} wrong".format if field["kind"] == "category" else _amount
    plain = "the commonest level" if field["kind"] == "category" else "the mean"
    verdict = f"{1 - error / baseline:.0%} lower" if _is_better(field) else f"no better than {plain}"
    return [field["name"], f"{field['cells']:,}", spell(error), spell(baseline), verdict]


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
