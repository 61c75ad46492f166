"""Markers: values such as 99 or −200 that stand for unknown, field by field."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from app.matrices.readers.cells import is_number, rough_number
from app.matrices.readers.context import Context
from app.matrices.readers.options import marker_parts
from app.matrices.readers.refusal import Refusal, shown

# Each marker, with the fields that it is confined to, if it is.
Markers = dict[str, list[str] | None]

# A marker occurs at least this often. Rarer values are outliers, which training leaves out.
LEAST_COUNT = 3
# A field is judged by itself only if it has this many values that are not markers.
LEAST_OTHERS = 5
_MOST_AT_AN_END = 5
# The codes that surveys and instruments use, such as 9, 98, 777, −1, −200 and −999.9.
_USUAL = re.compile(r"-[1-9](00+)?|-32767|-32768|[789]|-?(9+[4-9]|9+\.9+|8{2,}|7{2,}|6{2,}|1e\+[23]\d)")


def markers_of(context: Context) -> Markers:
    """Those that the options name, or else those that the upload was read with."""
    options, earlier = context.options, context.known.read_as
    if not options.missing:
        fields = earlier.get("marker_fields", {})
        return {text: fields.get(text) for text in earlier.get("missing", []) if text != "none"}
    # `98,99` is one number only where the comma is the decimal mark.
    splits = context.read_as.get("decimal") != ","
    texts = [
        own
        for text in options.missing
        for own in (splits and is_number(text) and marker_parts(text)) or [text]
    ]
    return {text: options.missing_fields or None for text in texts if text != "none"}


def markers_in(name: str, markers: Markers) -> list[str]:
    return [text for text, own in markers.items() if own is None or name.casefold() in map(str.casefold, own)]


def drop_markers(
    names: Sequence[str], fields: Sequence[np.ndarray], context: Context, detects: bool, shares_scale: bool
) -> None:
    """Turn the markers among each field's values into NaN, and say in `read_as` which they were."""
    markers, options, earlier = markers_of(context), context.options, context.known.read_as
    for wanted in {*map(str.casefold, options.missing_fields)} - {*map(str.casefold, names)}:
        raise Refusal("unknown_field", f"`missing_fields` has {shown(wanted)}, and no field is so named.")
    _drop(markers, names, fields, context)
    is_exact = "none" in (options.missing or earlier.get("missing", []))
    if detects and not is_exact:
        named, (low, high) = set(map(rough_number, markers)), context.known.value_range or (0, 0)
        found: Markers = {
            _spelled(code): None if len(places) == len(names) else [names[at] for at in places]
            for code, places in find_markers(fields, shares_scale).items()
            if code not in named and not low <= code <= high
        }
        _drop(found, names, fields, context)
        markers |= found
    if markers or is_exact:
        context.read_as["missing"] = [*markers, *["none"] * is_exact]
    spelled = {name.casefold(): name for name in names}
    if confined := {
        text: [spelled.get(name.casefold(), name) for name in own]
        for text, own in markers.items()
        if own is not None
    }:
        context.read_as["marker_fields"] = confined


def drop_markers_of_triples(
    column_ids: list[str], columns: np.ndarray, values: np.ndarray, rows: int, context: Context, detects: bool
) -> None:
    if not (is_long_table(rows, len(column_ids), len(values)) or any(markers_of(context).values())):
        return drop_markers([""], [values], context, detects, True)
    order = np.argsort(columns, kind="stable")
    fields = np.split(
        ordered := values[order], np.cumsum(np.bincount(columns, minlength=len(column_ids)))[:-1]
    )
    drop_markers(column_ids, fields, context, detects, True)
    values[order] = ordered


def is_long_table(rows: int, columns: int, entries: int) -> bool:
    """Whether triples are a table in long form, whose columns may each have a scale of their own."""
    return columns <= 100 and rows >= 10 and 2 * entries > rows * columns


def _drop(markers: Markers, names: Sequence[str], fields: Sequence[np.ndarray], context: Context) -> None:
    for name, values in zip(names, fields, strict=True) if markers else ():
        for text in markers_in(name, markers):
            with np.errstate(over="ignore"):
                if (number := rough_number(text.strip())) is not None and (
                    hits := values == values.dtype.type(number)
                ).any():
                    values[hits] = np.nan
                    context.used_markers.add(text)


def find_markers(fields: Sequence[np.ndarray], shares_scale: bool) -> dict[float, list[int]]:
    """Each marker, with the fields in which it lies far from the values, whether it occurs there or not."""
    ends = np.array(
        [[np.fmin.reduce(own, initial=np.inf), np.fmax.reduce(own, initial=-np.inf)] for own in fields]
    )
    usual = np.isin(ends, [end for end in np.unique(ends).tolist() if _is_usual(end)]).any(axis=1)
    if not usual.any():
        return {}
    pooled = _codes_apart(np.concatenate(fields)) if shares_scale else {}
    found = {code: list(range(len(fields))) for code in pooled if sum(pooled.values()) >= LEAST_COUNT}
    apart = {
        at: _codes_apart(fields[at], LEAST_OTHERS)
        for at in np.flatnonzero(usual).tolist()
        if len(fields) > 1 or not shares_scale
    }
    counts = sum(map(Counter, apart.values()), Counter[float]())
    for code, count in counts.items():
        # Codes such as 98 and 99 vouch for each other, but a small number may well be a value.
        if (counts.total() if abs(code) > 9 else count) < LEAST_COUNT:
            continue
        # A value that is ordinary in most places is a marker only if some field has it often.
        is_sure = 2 * count > sum(np.count_nonzero(own == code) for own in fields)
        if code not in found and (
            is_sure or max(own.get(code, 0) for own in apart.values()) >= 2 * LEAST_COUNT
        ):
            far = np.maximum(ends[:, 0] - code, code - ends[:, 1]) > ends[:, 1] - ends[:, 0]
            found[code] = [
                at
                for at in range(len(fields))
                if far[at] or code in apart.get(at, ()) or _is_beside(code, apart.get(at))
            ]
    return dict(sorted(found.items()))


def _is_beside(code: float, others: dict[float, int] | None) -> bool:
    """Whether a field's own markers lie between its values and this one."""
    return any(code / other >= 1 for other in others or ())


def _spelled(value: float) -> str:
    return f"{value:.8g}" if value % 1 == 0 and abs(value) < 1e8 else str(np.float32(value))


def _is_usual(value: float) -> bool:
    return abs(value) < 3e38 and _USUAL.fullmatch(_spelled(value)) is not None


def _codes_apart(values: np.ndarray, least_others: int = 0) -> dict[float, int]:
    """The largest set of usual codes that stands apart at the ends of the values, with their counts."""
    levels, tally = np.unique(values[np.isfinite(values)], return_counts=True)

    def outer(inwards: list[float]) -> int:
        return next(
            (
                k
                for k, own in enumerate(inwards)
                if not _is_usual(own) or own <= 0 < inwards[0] or inwards[0] < 0 <= own
            ),
            len(inwards),
        )

    lows, highs = (
        outer(levels[levels < 0][:_MOST_AT_AN_END].tolist()),
        outer(levels[levels > 0][::-1][:_MOST_AT_AN_END].tolist()),
    )
    for low, high in sorted(np.ndindex(lows + 1, highs + 1), key=sum, reverse=True):
        rest, above = levels[low : len(levels) - high], levels[len(levels) - high :]
        if len(rest) > 1 and tally[low : len(levels) - high].sum() >= least_others:
            is_common = high > 0 and min(tally[-1], tally[-1 - high]) >= LEAST_COUNT
            if (not low or _are_below(levels[:low], rest)) and (
                not high or _are_above(above, rest, is_common)
            ):
                return {float(levels[k]): int(tally[k]) for k in (*range(low), *range(-high, 0))}
    return {}


def _are_below(codes: np.ndarray, rest: np.ndarray) -> bool:
    low, high = float(rest[0]), float(rest[-1])
    # Under amounts, codes count up from −9 or down from −1. But −1 to 10 is a scale, and so are −1, 1, 2.
    is_series = codes[0] == -len(codes) and (low > 0 or 0 < rest[1] < 1)
    is_broken_off = codes[0] <= -9 and low - codes[0] > len(codes)
    is_far = low - codes[-1] > high - low and codes[-1] <= -9
    return bool(
        codes[0] != -high and (is_far or (low >= 0 and len(rest) > 2 and (is_series or is_broken_off)))
    )


def _are_above(codes: np.ndarray, rest: np.ndarray, is_common: bool) -> bool:
    low, high = float(rest[0]), float(rest[-1])
    # Among prices such as 4.99 and 29, there is nothing odd about 99.99 or 99.
    if codes[0] >= 10:
        return codes[0] - high > high - low and 2 * sum(
            _spelled(own).endswith("9") for own in rest[-20:].tolist()
        ) < len(rest[-20:])
    # 8 and 9 are near any scale, so it must be a full one that ends well short of them.
    is_scale = low in (0, 1) and np.array_equal(rest, low + np.arange(len(rest)))
    return bool(is_scale and is_common and 9 in codes and codes[0] - high >= 3)


def may_mean_unrated(values: np.ndarray) -> bool:
    """Whether many values are 0, and the rest are ratings. Counts thin out from 0 up, and ratings do not."""
    if len(values) < 30 or 4 * np.count_nonzero(values == 0) < np.count_nonzero(values >= 0):
        return False
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if (
        len(levels) < 4
        or levels[0] != 0
        or levels[-1] > 10
        or (levels % 0.5).any()
        or counts[0] <= 2.5 * counts[1]
    ):
        return False
    return bool(
        counts[0] == counts.max()
        and counts[0] > counts[1:].mean() + 4 * counts[1:].mean() ** 0.5
        and np.average(levels[1:], weights=counts[1:]) > 0.6 * levels[1] + 0.4 * levels[-1]
    )
