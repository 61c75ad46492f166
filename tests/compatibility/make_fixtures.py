"""Record what this release stores and promises, for later releases to be tested against.

    python -m tests.compatibility.make_fixtures [SET]

It writes fixtures/SET/ from synthetic matrices, and needs Postgres's programs installed. SET defaults to the
release's number. Run it when making a release or a new stored format. It never overwrites a set.
"""

import gzip
import io
import json
import random
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

from tests.models.filling.tables import KINDS, synthetic_table, with_blanks
from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.engine import latencies, tastes
from tests.support.history import history, journeys, log_csv
from tests.support.postgres import Postgres
from tests.support.processes import Server, run_a2bas, wait_until

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = "/v1/models/synthetic"
PAIRS = {"rows": ["r0", "r7", "unknown", "r1"], "columns": ["c0", "c3", "c1", "unknown"], "interval": 0.9}
# An imported copy of the model must answer these alike too.
MODEL_QUESTIONS = [
    ("POST", f"{MODEL}/predict", PAIRS),
    ("POST", f"{MODEL}/recommend", {"row": "r2", "n": 3}),
    ("POST", f"{MODEL}/similar", {"column": "c2", "n": 3}),
    ("POST", f"{MODEL}/fold-in", {"known": {"c0": 4, "c1": 2}, "columns": ["c2", "c3"]}),
]
DATABASE_QUESTIONS = [
    ("POST", f"{MODEL}/predict?version=1", PAIRS),
    ("GET", f"{MODEL}/versions", None),
    ("GET", "/v1/models", None),
    ("GET", "/v1/matrices/synthetic/revisions", None),
    ("GET", "/v1/jobs", None),
]
LIST_QUESTIONS = [
    ("recommend", {"row": "r2", "n": 3, "explain": True}),
    ("recommend", {"column": "g1-2", "n": 3}),
    ("recommend", {"known": {"g0-1": 5, "g0-4": 4}, "n": 3}),
    ("similar", {"column": "g0-2", "n": 3}),
]
VALUE_QUESTIONS = [
    ("recommend", {"row": "r2", "n": 3, "by": "value"}),
    ("predict", {"rows": ["r0", "r1"], "columns": ["g0-0", "g0-3"]}),
]
# For each model with a ranker: one that has values too, and one of interactions.
RANKER_QUESTIONS = {
    model: [("POST", f"/v1/models/{model}/{route}", body) for route, body in questions]
    for model, questions in {"rated": LIST_QUESTIONS + VALUE_QUESTIONS, "clicked": LIST_QUESTIONS}.items()
}
# A model with attributes, a transform and the learned prior.
TIMED = "/v1/models/timed"
TIMED_QUESTIONS = [
    ("POST", f"{TIMED}/predict", PAIRS | {"columns": ["c0", "c40", "c1", "unknown"]}),
    ("POST", f"{TIMED}/fold-in", {"known": {"c0": 0.4, "c1": 2}, "columns": ["c2", "c3"]}),
    ("POST", f"{TIMED}/recommend", {"row": "r2", "n": 3, "where": {"tier": "slow"}, "include": ["tier"]}),
]
# A table, and a model with a time split that follows a matrix with events.
TABLE, DATED = "/v1/models/table", "/v1/models/dated"
LINES = [{"kind": None, "length": 46.0, "mass": 3100}, {"kind": KINDS[0], "length": None, "score": 4}]
TABLE_QUESTIONS = [("POST", f"{TABLE}/fill?interval=0.9", {"lines": LINES})]
DATED_QUESTIONS = [("POST", f"{DATED}/recommend?version=1", {"row": "stranger", "n": 3})]
# A log with repeats and actions, in several segments, and a model that reads its order.
LOGGED, LOG = "/v1/models/logged", journeys(150, 20)
LOG_EVENTS = [["r1", "c4", action, LOG[-1][3] + k] for k, action in enumerate(["view", "buy", "view"])]
LOGGED_QUESTIONS = [
    ("POST", f"{LOGGED}/recommend?version=1", body | {"n": 3, "explain": True})
    for body in ({"row": "r2"}, {"row": "r2", "exclude_known": False}, {"history": ["c3", "c9"]})
]
# A symmetric matrix whose pairs are measured again and again, so that its model has levels.
PINGED = "/v1/models/pinged"
PINGED_PAIRS = {"rows": ["h1", "h0", "h3", "h0"], "columns": ["h0", "h1", "h0", "unknown"], "interval": 0.9}
PINGED_QUESTIONS = [
    ("POST", f"{PINGED}/predict", PINGED_PAIRS),
    ("POST", f"{PINGED}/recommend", {"row": "h2", "n": 3, "by": "value", "order": "lowest"}),
]
DATABASE_QUESTIONS += [
    *PINGED_QUESTIONS,
    ("GET", f"{PINGED}/versions", None),
    ("GET", "/v1/matrices/pinged/revisions", None),
    *LOGGED_QUESTIONS,
    ("POST", f"{LOGGED}/recommend", {"row": "r1", "n": 3, "exclude_known": False}),
    ("GET", f"{LOGGED}/versions", None),
    ("GET", "/v1/matrices/logged/revisions", None),
    *TABLE_QUESTIONS,
    ("GET", f"{TABLE}/versions", None),
    *DATED_QUESTIONS,
    ("POST", f"{DATED}/recommend", {"row": "late", "n": 3}),
    ("GET", f"{DATED}/follow", None),
    ("GET", f"{DATED}/versions", None),
    ("GET", "/v1/matrices/dated/revisions", None),
    *TIMED_QUESTIONS,
    ("GET", f"{TIMED}/versions", None),
    *RANKER_QUESTIONS["rated"],
    *RANKER_QUESTIONS["clicked"],
    ("GET", "/v1/models/rated/versions", None),
    ("GET", "/v1/models/clicked/versions", None),
    ("GET", "/v1/matrices/clicked/revisions", None),
]
EXPORTS = {
    "export": (MODEL, MODEL_QUESTIONS),
    "export-timed": (TIMED, TIMED_QUESTIONS),
    "export-table": (TABLE, TABLE_QUESTIONS),
    "export-logged": (LOGGED, LOGGED_QUESTIONS),
    "export-pinged": (PINGED, PINGED_QUESTIONS),
    "export-dated": (DATED, DATED_QUESTIONS),
    **{f"export-{model}": (f"/v1/models/{model}", asked) for model, asked in RANKER_QUESTIONS.items()},
}


def populate(client):
    upload(client, "synthetic", synthetic_entries(24, 16))
    client.post("/v1/matrices/synthetic/entries", json={"entries": [["Zoë", "c0", 4.5]]}).raise_for_status()
    client.post("/v1/matrices/synthetic/remove", json={"whole_rows": ["r23"]}).raise_for_status()
    train(client, "synthetic", factors=3, regularization=0.05, max_epochs=8)
    for algorithm in "a2bas", "bayes":
        job = finish(client, client.post(f"{MODEL}/refine", json={"algorithm": algorithm, "promote": True}))
        assert job["state"] == "succeeded", job

    ratings = tastes(rows=48, groups=2, size=10)
    upload(client, "rated", ratings)
    ranking = {"algorithm": "ials", "options": {"factors": 4}}
    train(client, "rated", factors=3, regularization=0.05, max_epochs=8, ranking=ranking)
    clicks = [[row, column] for row, column, value in ratings if value > 1]
    upload(client, "clicked", clicks)
    client.post("/v1/matrices/clicked/entries", json={"entries": clicks[::7]}).raise_for_status()
    train(client, "clicked", ranking={"algorithm": "ease"})

    times = latencies(rows=30, columns=24)
    upload(client, "timed", times)
    slow = {column for _, column, seconds in times if seconds > 5} | {"c40"}
    tiers = "".join(f"c{k},{'slow' if f'c{k}' in slow else 'fast'}\n" for k in [*range(24), 40])
    client.put("/v1/matrices/timed/attributes/columns", content="id,tier\n" + tiers).raise_for_status()
    refine = {"metric": "relative", "prior": "learned"}
    job = train(client, "timed", factors=3, regularization=0.05, max_epochs=8, transform="log", refine=refine)
    assert job["result"]["improved_on_parent"], job

    table = with_blanks(synthetic_table(60))[0].to_csv(index=False)
    client.post("/v1/matrices?name=table&layout=table", content=table).raise_for_status()
    train(client, "table", factors=2, regularization=0.05, max_epochs=8)

    dated = [
        [f"r{r}", f"c{c}", round(v, 2), 1_700_000_000 + t // 1000] for r, c, v, t in history(900).tolist()
    ]
    lines = "".join(
        ",".join(map(str, entry)) + "\n" for entry in [["user", "item", "rating", "time"], *dated]
    )
    client.post("/v1/matrices?name=dated", content=lines).raise_for_status()
    quick = {"factors": 3, "regularization": 0.05, "max_epochs": 8}
    train(client, "dated", **quick, split={"by": "time"}, ranking=ranking)
    client.put(f"{DATED}/follow", json={"entries": True}).raise_for_status()
    events = [["late", column, 5, time + 60] for _, column, _, time in dated[-3:]]
    client.post("/v1/matrices/dated/events", json={"entries": events}).raise_for_status()
    # Describing the matrix folds its events.
    client.get("/v1/matrices/dated").raise_for_status()

    client.post("/v1/matrices?name=logged", content=log_csv(LOG[:-40])).raise_for_status()
    client.post("/v1/matrices/logged/entries", content=log_csv(LOG[-40:])).raise_for_status()
    job = train(client, "logged", ranking={"algorithm": "sequence"})
    assert job["result"]["ranking"]["with_repeats"], job
    client.put(f"{LOGGED}/follow", json={"entries": True}).raise_for_status()
    client.post("/v1/matrices/logged/events", json={"entries": LOG_EVENTS}).raise_for_status()
    client.get("/v1/matrices/logged").raise_for_status()

    noise = random.Random(0).random
    pings = "from,to,ms,date\n" + "".join(
        f"h{a},h{b},{(20 + 7 * (a * b % 11)) * (0.8 + noise() / 2.5):.1f},2024-03-0{day}\n"
        for a in range(20)
        for b in range(a)
        for day in range(1, 7)
        if (a + b) % 3
    )
    client.post("/v1/matrices?name=pinged&symmetric=true", content=pings).raise_for_status()
    train(client, "pinged", **quick, ranking=None)
    with np.load(io.BytesIO(client.get(f"{PINGED}/export").content)) as export:
        assert {"symmetric", "levels"} <= set(json.loads(export["manifest"].tobytes())["parts"])


def current_answer(client, method, path, body):
    """On a busy machine, a following model answers at first without its matrix's changes, and says so."""

    def ask():
        response = client.request(method, path, json=body).raise_for_status()
        return '"not_current"' not in response.text and response

    return wait_until(ask, pause=0.2).json()


def record(client, questions):
    return [
        {
            "request": [method, path, body],
            "answer": current_answer(client, method, path, body),
        }
        for method, path, body in questions
    ]


def write_json(file, value, indent=None):
    file.write_text(json.dumps(value, indent=indent, ensure_ascii=False) + "\n", encoding="utf-8")


def write_set(release):
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        for kind, url in {"sqlite": f"sqlite:///{folder}/a2bas.sqlite3", "postgres": postgres.url}.items():
            with Server(url) as server:
                client = server.client
                populate(client)
                write_json(
                    release / f"{kind}-answers.json", record(client, MODEL_QUESTIONS + DATABASE_QUESTIONS)
                )
                backup = Path(folder, f"{kind}.backup")
                run_a2bas("backup", backup, database_url=url).check_returncode()
                (release / f"{kind}.backup.gz").write_bytes(gzip.compress(backup.read_bytes(), mtime=0))
                if kind == "sqlite":
                    # An export holds the version alone, without the entries that it follows.
                    for model in DATED, LOGGED:
                        client.delete(f"{model}/follow").raise_for_status()
                    for stem, (model, questions) in EXPORTS.items():
                        export = client.get(f"{model}/export").raise_for_status().content
                        (release / f"{stem}.npz").write_bytes(export)
                        write_json(release / f"{stem}-answers.json", record(client, questions))
                    write_json(release / "openapi.json", client.get("/openapi.json").json())


def main(name=None):
    release = FIXTURES / (name or version("a2bas"))
    if release.exists():
        sys.exit(f"{release} exists, and a set is never overwritten. Name a new one.")
    # Made elsewhere, so that a failure leaves no half of a set.
    with tempfile.TemporaryDirectory() as draft:
        write_set(Path(draft))
        release.mkdir()
        for file in Path(draft).iterdir():
            shutil.copy(file, release)
    for file in sorted(release.iterdir()):
        print(f"{file.stat().st_size:9,}  {file.name}")


if __name__ == "__main__":
    main(*sys.argv[1:])
