import psycopg

from tests.compatibility.make_fixtures import FIXTURES
from tests.support.processes import wait_until

PREDICT = "/v1/models/model/predict?row=r1&column=c1"
END_THE_READERS = """
SELECT pid, pg_terminate_backend(pid) FROM pg_locks
WHERE relation = 'chunks'::regclass AND mode = 'AccessShareLock' AND NOT granted
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""


def test_the_live_version_outlasts_a_database_that_fails_while_the_next_is_loaded(postgres_url, start_server):
    client = start_server(postgres_url, "--job-workers", 0, refresh_seconds=0.1).client
    export = (FIXTURES / "0.1.0" / "export.npz").read_bytes()
    for promote in True, False:
        client.post("/v1/models/model/import", params={"promote": promote}, content=export).raise_for_status()
    assert client.get(PREDICT).json()["version"] == 1

    with psycopg.connect(postgres_url) as blocker, psycopg.connect(postgres_url, autocommit=True) as other:
        blocker.execute("LOCK TABLE chunks")
        other.execute("UPDATE models SET live_version = 2")
        ended = set()

        def failed_twice():
            ended.update(pid for pid, _ in other.execute(END_THE_READERS))
            return len(ended) >= 2

        wait_until(failed_twice, 20)
        assert client.get(PREDICT, timeout=20).json()["version"] == 1
    wait_until(lambda: client.get(PREDICT).json()["version"] == 2)
