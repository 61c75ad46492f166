"""Polars has writers of its own, and they use newer parts of Arrow than pyarrow's do."""

import io

import pytest

from tests.matrices.readers.files import entries, read

pl = pytest.importorskip("polars")

ENTRIES = [("ann", "tea", 4.5), ("ann", "a name too long to be inlined", 2.0), ("bob", "tea", 1.0)]
ID_TYPES = {
    "text": pl.String,
    "categorical": pl.Categorical,
    "enum": pl.Enum(sorted({name for entry in ENTRIES for name in entry[:2]})),
}


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc", "write_ipc_stream"])
@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
@pytest.mark.parametrize("ids", ID_TYPES)
def test_a_file_written_by_polars_gives_its_entries(write, compression, ids):
    schema = {"user": ID_TYPES[ids], "item": ID_TYPES[ids], "rating": pl.Float64}
    getattr(pl.DataFrame(ENTRIES, schema, orient="row"), write)(file := io.BytesIO(), compression=compression)
    assert entries(read(file.getvalue())) == ENTRIES
