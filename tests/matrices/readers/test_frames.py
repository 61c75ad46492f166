"""What pandas and Arrow store in a form of their own: an index of even steps, UUIDs, decimals and periods."""

import io
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from tests.matrices.readers.files import as_parquet, entries, read

GRID = {"a": [1.5, None, 3, 4, 5], "b": [2, 1.5, None, 1, 1], "c": [1, 2, 3, 4, None]}
WRITERS = {
    "parquet": lambda table, file: parquet.write_table(table, file, row_group_size=2),
    "feather": lambda table, file: feather.write_feather(table, file, chunksize=2),
}


@pytest.fixture(params=WRITERS)
def saved(request):
    def save(frame):
        table = pa.Table.from_pandas(frame) if isinstance(frame, pd.DataFrame) else frame
        WRITERS[request.param](table, file := io.BytesIO())
        return file.getvalue()

    return save


@pytest.mark.parametrize("name", ["user", "visit", 7, None])
@pytest.mark.parametrize("ids", [range(101, 106), range(0, 50, 10), range(2, -3, -1), range(5)])
def test_an_index_of_even_steps_is_the_row_ids(saved, ids, name):
    reading = read(
        saved(
            pd.DataFrame(
                GRID | {"d": GRID["a"]}, index=pd.RangeIndex(ids.start, ids.stop, ids.step, name=name)
            )
        )
    )
    assert reading.row_ids == list(map(str, ids)) and reading.column_ids == list("abcd")
    assert (str(ids[1]), "b", 1.5) in entries(reading)


def test_such_an_index_can_be_a_field_of_triples(saved):
    frame = pd.DataFrame({"item": ["x", "y"], "rating": [4, 5]}, index=pd.RangeIndex(7, 9, name="user"))
    assert entries(read(saved(frame))) == [("7", "x", 4), ("8", "y", 5)]


@pytest.mark.parametrize("names", [["user", "item", "rating"], ["p", "q", "r"]])
def test_what_is_left_of_the_default_index_is_no_id(saved, names):
    frame = pd.DataFrame([[9, 9, 9], [1, 5, 4], [1, 6, 3], [2, 5, 1]], columns=names)
    assert entries(read(saved(frame[1:]))) == [("1", "5", 4), ("1", "6", 3), ("2", "5", 1)]
    grid = pd.DataFrame({"who": list("vwxyz")} | GRID)
    assert read(saved(grid[2:])).row_ids == list("xyz")


def test_the_index_of_a_table_that_was_cut_afterwards_is_not_trusted(saved):
    table = pa.Table.from_pandas(pd.DataFrame(GRID, index=pd.RangeIndex(101, 106, name="user")))
    assert read(saved(table.slice(2)), layout="grid", id_field="none").row_ids == ["0", "1", "2"]


def as_users(ids):
    return {"user": ids, "item": ["x"] * len(ids), "rating": [1.0] * len(ids)}


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)], ids=str)
def test_uuids_are_their_usual_text(saved, kind):
    ids = [uuid.UUID(int=7), uuid.uuid5(uuid.NAMESPACE_DNS, "ann"), uuid.UUID(int=2**128 - 1)]
    cells = pa.array([each.bytes for each in ids], kind)
    assert read(saved(pa.table(as_users(cells)))).row_ids == list(map(str, ids))


def test_text_of_sixteen_bytes_stays_text():
    assert read(as_parquet(as_users(pa.array([b"a" * 16], pa.binary(16))))).row_ids == ["a" * 16]


def test_decimal_ids_have_no_exponent():
    cells = pa.array([Decimal(0), Decimal(120), Decimal("1e-10")], pa.decimal128(38, 10))
    assert read(as_parquet(as_users(cells))).row_ids == ["0", "120", "0.0000000001"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "step", ["M", "2M", "Q", "Q-MAR", "Y", "D", "B", "W", "W-WED", "h", "min", "s", "ms"]
)
def test_periods_are_spelt_as_pandas_prints_them(saved, step):
    periods = pd.period_range("1969-12-24", periods=12, freq=step)
    assert read(saved(pd.DataFrame(as_users(periods)))).row_ids == list(map(str, periods))


def test_periods_are_read_where_pandas_is_not_loaded(sqlite_client, name, saved):
    frame = pd.DataFrame(GRID, index=pd.period_range("2024-01", periods=5, freq="M"))
    sqlite_client.post("/v1/matrices", params={"name": name}, content=saved(frame)).raise_for_status()
    assert "\n2024-02,b,1.5\n" in sqlite_client.get(f"/v1/matrices/{name}/entries").text
