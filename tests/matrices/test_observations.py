"""Every observation is kept, with its time and its action, through each kind of change."""

import csv
import io
import random
from collections import Counter
from datetime import datetime

import pyarrow.parquet as pq
import pytest

from tests.support.history import log_csv
from tests.support.jobs import refused

START = 1_700_000_000


def stored(client, name, **query):
    text = client.get(f"/v1/matrices/{name}/entries", params={"observations": True, **query}).text
    return [
        (
            own["row"],
            own["column"],
            # A quote keeps a spreadsheet from taking the text for a formula.
            own.get("action", "").removeprefix("'"),
            own["time"] and int(datetime.fromisoformat(own["time"]).timestamp()),
            float(own["value"]),
        )
        for own in csv.DictReader(io.StringIO(text))
    ]


def post(client, path, **request):
    return client.post(f"/v1/matrices{path}", **request).raise_for_status().json()


@pytest.mark.release_on_postgres
def test_a_log_holds_exactly_what_was_sent_and_not_removed(client, name):
    draw = random.Random(0)

    def lines(count):
        actions = ["view", "view", "buy", "=return", ""]
        return [
            (
                f"r{draw.randrange(6)}",
                f"c{draw.randrange(5)}",
                draw.choice(actions),
                START + draw.randrange(50),
            )
            for _ in range(count)
        ]

    revisions = {1: (log := lines(300))}
    post(client, f"?name={name}", content=log_csv(log))
    # Enough changes for their segments to be merged, with removals among them.
    for change in [*["events", "pairs", "append"] * 5, "revert", "events", "row", "append"]:
        new = lines(8)
        if change == "events":
            post(client, f"/{name}/events", json={"entries": [[r, c, a or None, t] for r, c, a, t in new]})
        elif change == "append":
            post(client, f"/{name}/entries", content=log_csv(new))
        elif change == "revert":
            new, log = [], revisions[max(revisions) - 2]
            post(client, f"/{name}/revert", json={"revision": max(revisions) - 2})
        else:
            pairs = [line[:2] for line in new[:3]] if change == "pairs" else []
            post(client, f"/{name}/remove", json={"pairs": pairs} if pairs else {"whole_rows": ["r1"]})
            new, log = [], [line for line in log if line[:2] not in pairs and (pairs or line[0] != "r1")]
        matrix = client.get(f"/v1/matrices/{name}").json()
        revisions[matrix["revision"]] = log = log + new
        assert sorted(stored(client, name)) == sorted((*line, 1) for line in log), change
        assert (matrix["observations"], matrix["entries"]) == (len(log), len({line[:2] for line in log}))
        assert matrix["actions"] == Counter(line[2] for line in log if line[2])
        assert datetime.fromisoformat(matrix["times"]["first"]).timestamp() == min(line[3] for line in log)

    for format in "csv", "parquet":
        file = client.get(f"/v1/matrices/{name}/entries?observations=true&format={format}").content
        again = post(client, "", content=file)
        assert sorted(stored(client, again["name"])) == sorted(stored(client, name))
        assert (again["fingerprint"], again["kind"]) == (matrix["fingerprint"], "interactions")
    assert pq.read_table(io.BytesIO(file)).column_names == ["row", "column", "value", "time", "action"]


def test_a_revised_rating_keeps_its_past_and_has_one_value(sqlite_client, name):
    client, day = sqlite_client, 86_400
    post(
        client,
        f"?name={name}",
        content=f"user,item,rating,time\na,x,2,{START + day}\na,x,1,{START}\nb,x,5,{START}\n",
    )
    post(client, f"/{name}/events", json={"entries": [["a", "x", 3, START - day]]})
    matrix = post(client, f"/{name}/entries", json={"entries": [["b", "x", 4]]})
    assert (matrix["entries"], matrix["observations"]) == (2, 5)
    assert [(row, time - START, value) for row, _, _, time, value in stored(client, name)] == [
        ("a", -day, 3),
        ("a", 0, 1),
        ("a", day, 2),
        ("b", 0, 5),
        ("b", 0, 4),
    ]
    assert client.get(f"/v1/matrices/{name}/entries").text.splitlines()[1:] == ["a,x,2", "b,x,4"]


def test_with_no_times_only_actions_are_kept_apart(sqlite_client, name):
    plain = post(sqlite_client, "", content="user,item\na,x\na,x\nb,y\n")
    typed = post(sqlite_client, f"?name={name}", content="user,item,event\na,x,view\na,x,buy\nb,y,view\n")
    assert [(own["entries"], own["observations"]) for own in (plain, typed)] == [(2, 2), (2, 3)]
    matrix = post(sqlite_client, f"/{name}/remove", json={"whole_rows": ["a"]})
    assert (typed["actions"], matrix["actions"]) == ({"buy": 1, "view": 2}, {"view": 1})


def test_the_field_of_actions_can_be_named_or_turned_off(sqlite_client):
    log = f"user,item,what,time\na,x,view,{START}\na,y,buy,{START}\n"
    assert post(sqlite_client, "?action_field=what", content=log)["actions"] == {"buy": 1, "view": 1}
    assert post(sqlite_client, "?action_field=none", content=log.replace("what", "event"))["actions"] == {}


def test_too_many_actions_and_actions_on_values_are_refused(sqlite_client, name):
    client, many = sqlite_client, [["a", "x", f"kind {k}", START] for k in range(101)]
    assert (
        refused(client.post("/v1/matrices?action_field=event", content=log_csv(many)), 422)
        == "too_many_actions"
    )
    assert post(client, "", content=log_csv(many))["read_as"]["left_out"] == ["event"]
    post(client, f"?name={name}", content=log_csv(many[:100]))
    for route, request in (
        ("events", {"json": {"entries": many[100:]}}),
        ("entries", {"content": log_csv(many[100:])}),
    ):
        assert refused(client.post(f"/v1/matrices/{name}/{route}", **request), 422) == "too_many_actions"
    long = client.post(f"/v1/matrices/{name}/events", json={"entries": [["a", "x", "y" * 65]]})
    assert refused(long, 422) == "invalid_request"

    ratings = "user,item,event,rating\na,x,rate,4\n"
    assert (
        refused(client.post("/v1/matrices?action_field=event", content=ratings), 422) == "conflicting_options"
    )
    path = f"/v1/matrices/{post(client, '', content=ratings)['name']}/events"
    assert refused(client.post(path, json={"entries": [["a", "x", "buy"]]}), 422) == "kind_mismatch"
