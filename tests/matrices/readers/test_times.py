import json
from datetime import UTC, date, datetime, timedelta, timezone

import pyarrow as pa
import pytest

from core.entries import NO_TIME
from tests.matrices.readers.files import as_parquet, as_xlsx, entries, read, refused, warned

WHEN = datetime(2024, 3, 14, 15, 9, 26, tzinfo=UTC)
SECONDS = int(WHEN.timestamp())
AT, MINUTE, DAY = SECONDS * 1000, SECONDS // 60 * 60_000, SECONDS // 86400 * 86_400_000


def timed(*cells):
    return "user\titem\trating\tdate\n" + "".join(f"{n}\t7\t4\t{cell}\n" for n, cell in enumerate(cells))


SPELLINGS = {
    f"{SECONDS}": AT,
    f"{SECONDS}.0": AT,
    f"{SECONDS},25": AT + 250,
    f"{SECONDS}123": AT + 123,
    f"{SECONDS}123456": AT + 123,
    f"{SECONDS}123456789": AT + 123,
    "1.710428966e+09": AT,
    "20240314": DAY,
    "45365": DAY,
    "45365.6315509259": AT,
    "2024-03-14": DAY,
    "2024/3/14": DAY,
    "2024-03-14 15:09:26": AT,
    "2024-03-14T15:09:26.123456789Z": AT + 123,
    "2024-03-14T20:39:26+05:30": AT,
    "2024-03-14 11:39:26 -0330": AT,
    "2024-03-14 15:09:26 UTC": AT,
    "2024-03-14 16:09:26+01": AT,
    "14.03.2024 15:09": MINUTE,
    "3/14/24 3:09 PM": MINUTE,
    "3/14/2024 12:00:00 a.m.": DAY,
    "14-Mar-2024": DAY,
    "March 14, 2024 at 3:09pm": MINUTE,
    "03 14, 2024": DAY,
    "Thu, 14 Mar 2024 10:09:26 EST": AT,
    "Thu Mar 14 08:09:26 -0700 2024": AT,
    "Thu Mar 14 15:09:26 2024": AT,
    "20240314150926": AT,
    "2024-03-14 16:09:26.123456789 +0100 CET m=+0.0012": AT + 123,
    "Thu Mar 14 15:09:26 UTC 2024": AT,
    "2024-03-14T16:09:26+01:00[Europe/Paris]": AT,
    "Thu Mar 14 2024 16:09:26 GMT+0100 (Central European Standard Time)": AT,
    "1969-12-31 23:59:59": -1000,
}


@pytest.mark.parametrize("cell", SPELLINGS)
def test_a_time_reads_the_same_alone_and_beside_a_blank_or_a_bad_one(cell):
    reading = read(timed(cell, cell))
    assert reading.times.tolist() == [SPELLINGS[cell]] * 2 and reading.warnings == []
    assert reading.read_as["time_field"] == "date"
    reading = read(timed(*[cell] * 20, "", "soon"))
    assert reading.times.tolist() == [SPELLINGS[cell]] * 20 + [NO_TIME] * 2
    assert {code: each["count"] for code, each in warned(reading).items()} == {
        "missing_times": 1,
        "unreadable_times": 1,
    }


def parquet_of(times):
    return as_parquet({"user": [1], "item": [7], "rating": [4], "when": times})


REVIEW = {"overall": 4, "reviewTime": "03 14, 2024", "reviewerID": 1, "asin": 7, "unixReviewTime": SECONDS}
FILES = {
    "no header": (f"1::7::4::{SECONDS}\n", AT),
    "unknown names": (f"a,b,c,d\n1,7,4,{SECONDS}\n", AT),
    "first": (f"created_at,user,item,rating\n{SECONDS},1,7,4\n", AT),
    "of the entry": ("user,item,release_date,rating,rated\n1,7,1999-01-01,4,2024-03-14\n", DAY),
    "log": (f"timestamp,visitorid,event,itemid\n{AT},1,view,7\n", AT),
    "log with no header": ("1,7,14 Mar 2024\n", DAY),
    "Amazon": (json.dumps(REVIEW), AT),
    "JSON lists": (json.dumps([[1, 7, 4, WHEN.isoformat()]]), AT),
    "xlsx": (as_xlsx([("user", "item", "rating", "date"), (1, 7, 4, WHEN.replace(tzinfo=None))]), AT),
    "a date and a clock": ("user,item,rating,date,time\n1,7,4,14.03.2024,15:09:26\n", AT),
    "a date and an hour": ("user,item,rating,day,hour\n1,7,4,2024-03-14,15\n", DAY + 15 * 3_600_000),
    "xlsx day": (as_xlsx([(1, 7, 4, WHEN.date())]), DAY),
    "zoned": (parquet_of([WHEN.astimezone(timezone(timedelta(hours=2)))]), AT),
    "unknown zone": (parquet_of(pa.array([AT], pa.timestamp("ms", "Mars/Olympus"))), AT),
    "nanoseconds": (parquet_of(pa.array([WHEN], pa.timestamp("ns"))), AT),
    "date": (parquet_of([date(2024, 3, 14)]), DAY),
    "float": (parquet_of([SECONDS + 0.5]), AT + 500),
    "unsigned": (parquet_of(pa.array([SECONDS], pa.uint32())), AT),
    "text": (parquet_of(["2024-03-14"]), DAY),
}


@pytest.mark.parametrize("form", FILES)
def test_the_time_field_is_found_in_every_format(form):
    content, time = FILES[form]
    reading = read(content)
    assert reading.times.tolist() == [time] and entries(reading)[0][:2] == ("1", "7")
    untimed = read(content, time_field="none")
    assert untimed.times is None and "time_field" not in untimed.read_as
    assert entries(untimed) == entries(reading)


@pytest.mark.parametrize(
    "field",
    ["watch_time\n1,7,4,40", "date\n1,7,4,2019", "order_id\n1,7,4,123456789", "birth_date\n1,7,4,1990-01-01"],
)
def test_other_fields_are_not_taken_for_times(field):
    reading = read(f"user,item,rating,{field}\n")
    assert reading.times is None and reading.warnings == []


def test_a_named_time_field_is_no_candidate_for_anything_else():
    assert entries(read("5,1,7,4\n", time_field="0")) == [("1", "7", 4)]
    pairs = read("a,b,c\n1,7,5\n", time_field="c")
    assert (pairs.kind, pairs.times.tolist(), pairs.warnings) == ("interactions", [5000], [])
    assert read(f"1,7,{SECONDS}\n", value_field="none").times.tolist() == [AT]
    assert refused(timed(1), time_field="date", value_field="date").code == "conflicting_options"
    assert refused(timed(1), time_field="when").code == "unknown_field"


@pytest.mark.parametrize("cell", ["soon", "2024-02-30", "2024-03-14 25:00", "2024-03-14 10:00 XYZ", "9" * 30])
def test_an_unreadable_time_refuses_the_file_only_if_its_field_is_named(cell):
    text = timed(SECONDS, cell, SECONDS)
    assert read(text).times.tolist() == [AT, NO_TIME, AT]
    refusal = refused(text, time_field="date")
    assert (refusal.code, refusal.line) == ("bad_time", 3) and cell in refusal.detail
    assert read(text, time_field="date", on_bad_line="skip").times.tolist() == [AT, AT]


def test_a_field_with_no_readable_time_gives_no_times():
    reading = read(timed("soon", "later"))
    assert reading.times is None and "'soon'" in warned(reading)["unreadable_times"]["detail"]


def test_times_stay_with_their_entries_whichever_parser_takes_a_piece():
    odd = {100: "# note\n", 200: "5,5,NA,1\n", 300: "\n", 400: ",,,\n", 500: "5,5,,soon\n"}
    text = "".join(f"{odd.get(n, '')}{n},7,4,{SECONDS + n}{',' * (n == 600)}\n" for n in range(900))
    reading = read(text, {"line_bytes": 500})
    assert reading.times.tolist() == [AT + 1000 * n for n in range(900)]
    assert "unreadable_times" not in warned(reading)


def test_one_date_far_down_settles_the_order_of_day_and_month():
    march, december = DAY - 2 * 86_400_000, int(datetime(2024, 12, 3, tzinfo=UTC).timestamp()) * 1000
    doubtful = ["12/03/2024"] * 100
    settled = read(timed(*doubtful, "14/03/2024"), {"line_bytes": 300})
    assert settled.times.tolist() == [march] * 100 + [DAY] and settled.warnings == []
    assert "`day_first=true`" in refused(timed(*doubtful)).detail
    assert read(timed(*doubtful), day_first=False).times[0] == december
    for reading in (read(timed(*doubtful), day_first=True), read(timed("12.03.2024"))):
        assert reading.times[0] == march and reading.warnings == []
