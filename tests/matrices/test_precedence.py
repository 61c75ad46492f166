from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from app.errors import as_problem
from app.matrices.revisions.publisher import priority, wait_for_priority
from app.storage.database import Database
from tests.support.processes import wait_until

END = """
SELECT pg_terminate_backend(pid) FROM pg_locks
WHERE locktype = 'advisory' AND granted = %s
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""


@pytest.fixture
def postgres(postgres_url):
    with closing(Database(postgres_url)) as database:
        yield database


def end_connections(database, holding):
    with psycopg.connect(database.url) as connection:
        return connection.execute(END, [holding]).fetchall()


def test_losing_the_database_while_giving_way_is_an_outage(postgres):
    with ThreadPoolExecutor(1) as pool, priority(postgres, "m"):
        waiter = pool.submit(wait_for_priority, postgres, "m")
        wait_until(lambda: end_connections(postgres, holding=False))
        problem = as_problem(waiter.exception(10))
    assert problem and (problem.status, problem.code) == (503, "database_unavailable")


def test_losing_precedence_does_not_hide_why_a_change_failed(postgres):
    with pytest.raises(LookupError), priority(postgres, "m"):
        assert end_connections(postgres, holding=True)
        raise LookupError
