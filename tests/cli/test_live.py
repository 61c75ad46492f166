"""Purposes, times, events, follow and update, from the command line."""

from pathlib import Path

from app.cli import live_commands
from tests.support.api import synthetic_entries, train, upload


def test_a_purpose_picks_the_recipe_and_flags_win(a2bas, name, sqlite_client):
    def asked(*flags):
        job = a2bas("train", name, *flags, "--no-wait", "--json").json
        a2bas("jobs", job["id"], "--cancel")
        return job["request"]

    lines = (f"{r},{c},{v},{86400 * at}\n" for at, (r, c, v) in enumerate(synthetic_entries()))
    Path("log.csv").write_text("user,item,rating,at\n" + "".join(lines))
    assert "Times from 1970-01-01" in a2bas("upload", "log.csv", "--name", name, "--time-field", "at").out
    lists = asked("--for", "recommendations")
    assert (lists["ranking"]["algorithm"], lists["split"]["by"]) == ("auto", "time")
    lists = asked("--for", "recommendations", "--ranking", "ease", "--split-by", "hash")
    assert (lists["ranking"]["algorithm"], lists["split"].get("by", "hash")) == ("ease", "hash")
    assert asked("--for", "estimates")["preset"] == "best"
    assert "--layout table" in a2bas("train", name, "--for", "table", expect=1).err


def test_events_are_sent_in_batches_up_to_a_bad_line(a2bas, name, sqlite_client, monkeypatch):
    monkeypatch.setattr(live_commands, "BYTES_PER_REQUEST", 10)
    upload(sqlite_client, name, [["a", "x", 1]])
    assert a2bas("events", name, "b", "x", -2, "--time", "2020-01-02", "--json").json["accepted"] == 1
    Path("more.csv").write_bytes(b'c,x,3\r\n\n"d,e",x,4,1700000000\nf,x,5x')
    ran = a2bas("events", name, "--file", "more.csv", expect=1)
    assert "first 2 events" in ran.err and "Line 4" in ran.err
    matrix = sqlite_client.get(f"/v1/matrices/{name}").json()
    assert (matrix["entries"], matrix["values"]["min"], matrix["times"]["first"][:10]) == (
        4,
        -2,
        "2020-01-02",
    )
    a2bas("events", name, "b", expect=2)


def test_a_model_follows_until_it_is_stopped(a2bas, model):
    a2bas("follow", model, "--no-entries", "--update-after-entries", 5000, "--update-after-seconds", 60)
    shown = a2bas("follow", model, "--show").out
    assert "do not count" in shown and "after 5,000 new entries or 60 seconds" in shown
    a2bas("follow", model, "--stop")
    assert a2bas("follow", model, "--show", "--json", expect=1).json["error"]["code"] == "not_following"


def test_a_row_that_was_folded_in_is_not_counted_as_unseen(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    train(sqlite_client, name, regularization=0.05, max_epochs=3)
    a2bas("follow", name)
    a2bas("events", name, "r1", "c1", 5)
    Path("pairs.csv").write_text("row,column\nr1,c2\nr2,c2\nnobody,c2\n")
    ran = a2bas("predict", name, "--pairs", "pairs.csv")
    assert "fold_in" in ran.out and "; 1 had an id that it has not seen" in ran.err
