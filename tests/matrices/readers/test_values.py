"""How values are spelt, marked and rounded, and the warnings about a file's ids and options."""

import io

import numpy as np
import pytest
from scipy import sparse

from app.matrices.table_writer import value_fields
from tests.matrices.readers.files import as_parquet, as_xlsx, entries, read, refused, warned


def triples(values, delimiter=","):
    lines = [("user", "item", "rating"), *((f"u{k}", "x", value) for k, value in enumerate(values))]
    return "".join(delimiter.join(map(str, line)) + "\n" for line in lines)


def values_of(reading):
    return [value for _, _, value in entries(reading)]


def test_digits_of_other_scripts_are_numbers():
    assert values_of(read(triples(["４．５", "－２", "٣٫٥", "१२", 1]))) == [4.5, -2, 3.5, 12, 1]
    assert values_of(read("ann,x,４．５\nbob,y,３．５\n")) == [4.5, 3.5]
    assert refused(triples(["4²", 1, 2])).code == "bad_value"


@pytest.mark.parametrize("missing", [["98, 99"], ["98,99"], ["98;99"], ["98", "99"], ["98,99,NA"]], ids=str)
def test_one_option_may_list_several_markers(missing):
    reading = read(triples([1.5, 98, 99, 2]), missing=missing)
    assert values_of(reading) == [1.5, 2] and "unused_option" not in warned(reading)


def test_a_marker_with_a_comma_in_it_is_still_one_marker():
    assert values_of(read(triples(["1,5", "98,99", 98], ";"), missing=["98,99"])) == [1.5, 98]
    assert values_of(read(triples(["1,5", 98], ";"), missing=["98,99"])) == [1.5, 98]
    reading = read(triples(["No, never", 1, 2], ";"), missing=["no, never"])
    assert values_of(reading) == [1, 2] and "unused_option" not in warned(reading)


def as_sparse(values):
    sparse.save_npz(file := io.BytesIO(), sparse.csr_array(np.array([values])))
    return file.getvalue()


FORMATS = {
    "csv": triples,
    "csv of numbers alone": lambda values: "".join(f"{k},1,{value}\n" for k, value in enumerate(values)),
    "grid": lambda values: "name,a,b,c\n" + "".join(f"u{k},{value},,\n" for k, value in enumerate(values)),
    "xlsx": lambda values: as_xlsx(
        [("user", "item", "rating"), *((k, "x", v) for k, v in enumerate(values))]
    ),
    "parquet": lambda v: as_parquet({"user": range(len(v)), "item": ["x"] * len(v), "rating": v}),
    "npz": as_sparse,
}


@pytest.mark.parametrize("form", FORMATS)
def test_only_a_marker_that_matches_nothing_is_warned_of(form):
    unused = warned(read(FORMATS[form]([1.5, 99, 2]), missing=["99.0", "-1", "NA", "refused"]))[
        "unused_option"
    ]
    assert unused["count"] == 2 and "'-1', 'refused'" in unused["detail"]


@pytest.mark.parametrize(
    "form, option",
    [
        ("csv", {"sheet": "2024"}),
        ("csv", {"member": "u.data"}),
        ("csv", {"day_first": True}),
        ("parquet", {"delimiter": ";"}),
        ("xlsx", {"encoding": "utf-8"}),
        ("npz", {"row_field": "user"}),
        ("npz", {"ignore_fields": ["0"]}),
    ],
    ids=str,
)
def test_an_option_that_does_not_apply_is_warned_of(form, option):
    assert (
        f"`{next(iter(option))}`" in warned(read(FORMATS[form]([1, 2]), **option))["unused_option"]["detail"]
    )


def test_options_that_apply_are_not():
    options = {"delimiter": ",", "encoding": "utf-8", "row_field": "user", "time_field": "none"}
    assert not read(triples([1, 2]), **options).warnings


@pytest.mark.parametrize("form", FORMATS)
def test_a_digit_that_float32_changes_is_warned_of(form):
    lost = warned(read(FORMATS[form]([1.5, 3358135.66, 19730501, 19730501, 4.1])))["precision_lost"]
    assert lost["count"] == 3 and "3358135.66 to 3358135.8" in lost["detail"]


def test_digits_that_are_kept_or_that_nobody_wrote_are_not():
    draw = np.random.default_rng(0)
    computed = draw.lognormal(0, 5, 20_000)
    kept = [4.1, 0.1234567, 98415.84, 16777216, 1e30, 12300000000, 1e-30, "0.100000001"]
    for values in (
        kept,
        computed,
        [*kept * 500, *computed],
        value_fields(computed),
        draw.uniform(0, 9, 99).round(4),
    ):
        assert "precision_lost" not in warned(read(triples(values)))


def test_a_download_has_no_exponent():
    values = np.array([3358135.66, 19730501, 1e-7, -3e38, 1e-45], np.float32)
    fields = value_fields(values).tolist()
    assert fields[:3] == ["3358135.8", "19730500", "0.0000001"] and "e" not in "".join(fields)
    assert read(triples(fields)).values.tolist() == values.tolist()


@pytest.mark.parametrize(
    "other", ["ann lee", "Ann\xa0Lee", "Ann  Lee", "Ann Lee.", "Ａnn Lee", "Ann\u200b Lee"]
)
def test_ids_that_look_alike_are_kept_apart_with_a_warning(other):
    reading = read(f"user,item,rating\nAnn Lee,x,1\nBob,y,2\n{other},x,3\n")
    similar = warned(reading)["similar_ids"]
    assert len(reading.row_ids) == 3 and similar["count"] == 1
    assert f"'Ann Lee' and {other!r}" in similar["detail"]
    assert "column id" in warned(read(f"name,Ann Lee,{other},c\nr,1,2,3\n"))["similar_ids"]["detail"]


def test_ids_that_differ_in_more_are_not_similar():
    assert not read("user,item,rating\nAnn,1.5,1\nAnna,15,2\nÄnn,x,3\nA.nn,007,4\nBo,7,4\n").warnings
