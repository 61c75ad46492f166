import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import delete, func, select, update

from app.storage import chunks as store
from app.storage.tables import bundles, chunks


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(store, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(store, "TRANSACTION_BYTES", 4000)


def stage(database, lease_seconds=60, **arrays):
    with store.staging(database, lease_seconds) as staged:
        staged.write_all(arrays)
        return staged.seal()


def keep(database, **arrays):
    receipt = stage(database, **arrays)
    with database.write() as connection:
        return store.publish(connection, receipt)


def count(database, table):
    with database.read() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def test_arrays_come_back_with_their_values_shapes_and_types(database):
    arrays = {
        "many_chunks": np.random.default_rng(0).random((301, 7), np.float32),
        "strided": np.arange(60, dtype=np.uint64).reshape(6, 10).T,
        "not_finite": np.array([np.nan, np.inf, -0.0]),
        "empty": np.empty((0, 5), np.int32),
        "scalar": np.array(2.5),
        "flags": np.array([True, False]),
    }
    bundle = keep(database, **arrays, big_endian=np.arange(3, dtype=">i4"))
    read = store.read_arrays(database, bundle)
    assert read.pop("big_endian").tobytes() == np.arange(3, dtype="<i4").tobytes()
    assert read.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(read[name], array, strict=True)


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (update(chunks).where(chunks.c.part == 1).values(data=bytes(1000)), "fails its checksum"),
        (update(chunks).where(chunks.c.part == 0).values(shape="10"), "fails its checksum"),
        (delete(chunks).where(chunks.c.part == 2), "is missing"),
        (update(chunks).values(format=2), "has format 2"),
    ],
)
def test_damage_is_found_and_named(database, damage, named):
    bundle = keep(database, values=np.arange(1000.0))
    with database.write() as connection:
        connection.execute(damage)
    with pytest.raises(store.CorruptChunk, match=named):
        store.read_array(database, bundle, "values")


def test_a_bundle_that_lost_a_chunk_is_not_published(database):
    receipt = stage(database, values=np.arange(1000.0))
    with database.write() as connection:
        connection.execute(delete(chunks).where(chunks.c.part == 3))
    with pytest.raises(store.BundleGone), database.write() as connection:
        store.publish(connection, receipt)


def test_a_sweep_takes_lapsed_staging_and_nothing_else(database):
    published = keep(database, values=np.arange(1000.0))
    lapsed = stage(database, 0.2, values=np.arange(5000.0))
    with store.staging(database, 1.5) as renewed:
        renewed.write("values", np.arange(1000.0))
        time.sleep(2)
        assert store.sweep(database) == 1
        receipt = renewed.seal()
        with database.write() as connection:
            store.publish(connection, receipt)
    for bundle in published, receipt.bundle_id:
        assert store.read_array(database, bundle, "values").sum() == 499_500
    assert count(database, chunks) == 16
    with pytest.raises(store.BundleGone), database.write() as connection:
        store.publish(connection, lapsed)


def test_a_write_that_fails_leaves_nothing(database):
    with pytest.raises(TypeError), store.staging(database, 60) as staged:
        staged.write("values", np.arange(5000.0))
        staged.write("objects", np.array([object()]))
    assert count(database, chunks) == count(database, bundles) == 0


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_released_bytes_are_gone_from_every_sqlite_file(database):
    def on_disk():
        # From another process: closing a file drops every lock that this one's SQLite holds on it.
        return subprocess.check_output(["cat", *Path(database.engine.url.database).parent.iterdir()])

    bundle = keep(database, ids=np.frombuffer(b"alice@example.com" * 5000, np.uint8))
    assert b"alice@example.com" in on_disk()
    with database.write() as connection:
        store.release(connection, [bundle])
    store.sweep(database)
    assert b"alice@example.com" not in on_disk()
    with pytest.raises(store.BundleGone):
        store.read_array(database, bundle, "ids")
    assert keep(database, ids=np.zeros(1)) != bundle
