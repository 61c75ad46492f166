"""Record what this release stores and promises, for later releases to be tested against.

    python -m tests.compatibility.make_fixtures

It writes fixtures/<release>/ from a synthetic matrix, and needs Postgres's programs installed.
Run it when making a release. Never run it for a release that is already out.
"""

import gzip
import json
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.postgres import Postgres
from tests.support.processes import Server, run_a2bas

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


def populate(client):
    upload(client, "synthetic", synthetic_entries(24, 16))
    client.post("/v1/matrices/synthetic/entries", json={"entries": [["Zoë", "c0", 4.5]]}).raise_for_status()
    client.post("/v1/matrices/synthetic/remove", json={"whole_rows": ["r23"]}).raise_for_status()
    train(client, "synthetic", factors=3, regularization=0.05, max_epochs=8)
    for algorithm in "a2bas", "bayes":
        job = finish(client, client.post(f"{MODEL}/refine", json={"algorithm": algorithm, "promote": True}))
        assert job["state"] == "succeeded", job


def record(client, questions):
    return [
        {
            "request": [method, path, body],
            "answer": client.request(method, path, json=body).raise_for_status().json(),
        }
        for method, path, body in questions
    ]


def write_json(file, value, indent=None):
    file.write_text(json.dumps(value, indent=indent, ensure_ascii=False) + "\n", encoding="utf-8")


def main():
    release = FIXTURES / version("a2bas")
    release.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        for kind, url in {"sqlite": f"sqlite:///{folder}/a2bas.sqlite3", "postgres": postgres.url}.items():
            with Server(url) as server:
                client = server.client
                populate(client)
                write_json(
                    release / f"{kind}-answers.json", record(client, MODEL_QUESTIONS + DATABASE_QUESTIONS)
                )
                if kind == "sqlite":
                    (release / "export.npz").write_bytes(
                        client.get(f"{MODEL}/export").raise_for_status().content
                    )
                    write_json(release / "export-answers.json", record(client, MODEL_QUESTIONS))
                    write_json(release / "openapi.json", client.get("/openapi.json").json())
                backup = Path(folder, f"{kind}.backup")
                run_a2bas("backup", backup, database_url=url).check_returncode()
                (release / f"{kind}.backup.gz").write_bytes(gzip.compress(backup.read_bytes(), mtime=0))
    for file in sorted(release.iterdir()):
        print(f"{file.stat().st_size:9,}  {file.name}")


if __name__ == "__main__":
    main()
