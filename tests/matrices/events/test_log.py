"""The log, its writer and its compaction, with no server."""

import asyncio
from concurrent.futures import ThreadPoolExecutor, wait

import orjson
import pytest
from sqlalchemy import select

from app.deletion.retention import prune
from app.errors import Problem
from app.http.receive import UploadedFile
from app.matrices import store
from app.matrices.events import log
from app.matrices.events.batch import read_batch
from app.matrices.events.writer import Committer, EventWriter
from app.matrices.readers.options import ReadOptions
from app.matrices.revisions import changes
from app.matrices.revisions.changes import compact_events, store_file
from app.matrices.store import holding
from app.matrices.tables import revisions
from app.settings import Settings
from app.storage.idempotency import Idempotency

SETTINGS = Settings(threads=1)


@pytest.fixture
def change(database, tmp_path):
    def change(change, text, name="m"):
        (tmp_path / "file").write_text(text)
        file = UploadedFile(tmp_path / "file", "")
        return store_file(database, SETTINGS, change, name, file, ReadOptions(), Idempotency())

    return change


@pytest.fixture
def matrix_id(change):
    """Of a matrix of interactions, named m."""
    return change("upload", "user,item\na,x\nb,y\n").matrix_id


def batch(*entries, name="m", key=None):
    return read_batch(name, orjson.dumps({"entries": entries}), Idempotency(key, name), SETTINGS)


def commit(database, *batches, settings=SETTINGS):
    return [each and each.code for each in Committer(database, settings).commit(batches)[0]]


def rows_after(database, matrix_id, after):
    with database.read() as connection:
        found = log.read_events(connection, log.find_log_state(connection, matrix_id), after)
    return found and [row for row, *_ in found.entries]


def newest(database):
    with database.read() as connection:
        return store.find_revision(connection, "m")


def test_waiting_requests_share_a_commit_that_is_announced_first_and_a_bad_one_fails_alone(
    database, matrix_id
):
    batches = [
        batch(["a", "x"], key="one"),
        batch(["b", "x", 5], key="two"),
        batch(["c", "x"], name="absent"),
        batch(["a", "x"], key="one"),
        batch(["d", "x"], key="one"),
        batch(["e", "x"], key="two"),
    ]
    seen = []

    async def write(writer, each):
        try:
            await writer.write(each)
            seen.append("stored")
        except Problem as problem:
            seen.append(problem.code)

    async def write_all():
        writer = EventWriter(database, SETTINGS)
        await asyncio.gather(*(write(writer, each) for each in batches))
        writer.close()

    with log.events_logged.calling(lambda new: seen.append(rows_after(database, new.matrix_id, new.after))):
        asyncio.run(write_all())
    answers = ["stored", "kind_mismatch", "matrix_not_found", "stored", "idempotency_key_reused", "stored"]
    assert seen == [["a", "e"], *answers]


def test_replicas_that_write_and_fold_at_once_leave_no_gap_and_count_each_event_once(database, matrix_id):
    def replica(number):
        for step in range(12):
            commit(database, batch(["a", "x"], key=f"{step}"), batch(["a", "x"], [f"{number}-{step}", "x"]))
            if step % 4 == 3:
                compact_events(database, SETTINGS, "m", matrix_id, len(rows_after(database, matrix_id, 0)))

    followed = []
    with ThreadPoolExecutor(3) as pool:
        replicas = [pool.submit(replica, number) for number in range(3)]
        while not all(each.done() for each in replicas):
            followed += rows_after(database, matrix_id, len(followed))
            wait(replicas, 0.005)
    assert [each.result() for each in replicas] == [None] * 3
    assert followed + rows_after(database, matrix_id, len(followed)) == rows_after(database, matrix_id, 0)
    revision = newest(database)
    assert (revision.events_through, revision.entries, revision.summary["values"]["max"]) == (84, 38, 49)


def test_a_full_log_refuses_new_events_until_it_is_folded_but_answers_a_repeat(database, matrix_id):
    settings, first = Settings(max_pending_events=2), batch(*[["a", "x"]] * 3, key="first")
    refusals = commit(database, first, batch(["b", "x"], key="second"), first, settings=settings)
    assert refusals == [None, "too_many_requests", None]
    compact_events(database, SETTINGS, "m", matrix_id, 3)
    assert commit(database, batch(["b", "x"], key="second"), settings=settings) == [None]
    assert rows_after(database, matrix_id, 0) == ["a", "a", "a", "b"]


def test_a_long_log_is_folded_in_pieces_and_only_what_was_folded_is_trimmed(database, matrix_id, monkeypatch):
    monkeypatch.setattr(log, "RUN_EVENTS", 2)
    monkeypatch.setattr(changes, "REVISION_EVENTS", 3)
    commit(database, batch(*([row, "x"] for row in "cdefg")))
    compact_events(database, SETTINGS, "m", matrix_id, 5)
    assert (newest(database).number, newest(database).entries) == (3, 7)
    commit(database, batch(["h", "x"]))
    log.trim(database)
    assert rows_after(database, matrix_id, 3) == ["f", "g", "h"]
    log.trim(database, linger_seconds=0)
    assert [rows_after(database, matrix_id, after) for after in (4, 5, 6)] == [None, ["h"], []]


def test_events_that_come_during_a_change_follow_it_unless_it_changes_the_kind(database, matrix_id, change):
    committer = Committer(database, SETTINGS)
    committer.commit([batch(["c", "x"])])
    assert change("replace", "user,item\nd,x\n").events_through == 0
    assert change("replace", "user,item,rating\nd,x,4.5\n").events_through == 1
    refusals, _ = committer.commit([batch(["e", "x"]), batch(["f", "x", 2])])
    assert [each and each.code for each in refusals] == ["kind_mismatch", None]
    compact_events(database, SETTINGS, "m", matrix_id, 2)
    assert newest(database).entries == 2


def test_a_revision_is_not_pruned_while_it_is_held(database, matrix_id):
    def advance():
        commit(database, batch(["a", "x"]))
        compact_events(database, SETTINGS, "m", matrix_id, newest(database).events_through + 1)
        prune(database, Settings(keep_event_revisions=1, keep_revisions=0))
        with database.read() as connection:
            return list(connection.scalars(select(revisions.c.number).order_by(revisions.c.number)))

    advance()
    with holding(database, newest(database).id):
        assert advance() == [1, 2, 3]
    assert advance() == [1, 4]
