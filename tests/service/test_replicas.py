import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.api import train, upload
from tests.support.processes import Server, Worker, wait_until

PREDICT = "/v1/models/model/predict?row=r1&column=c1"
# A new connection for each request, so that every process behind a port gets some.
NO_REUSE = {"Connection": "close"}


@contextmanager
def started_at_once(*processes):
    with ExitStack() as stack:
        for process in processes:
            stack.enter_context(closing(process)).launch()
        yield [process.wait_until_ready() for process in processes]
        assert sum(process.log().count("Migrated the database") for process in processes) == 1
        assert not [process.log() for process in processes if '"level":"error"' in process.log()]


def promote_and_roll_back_under_load(servers):
    client = servers[0].client
    upload(client, "model")
    for seed in 1, 2:
        train(client, "model", seed=seed, factors=2, regularization=0.05, max_epochs=5, promote=True)
    values = {version: client.get(f"{PREDICT}&version={version}").json()["value"] for version in (1, 2)}
    assert values[1] != values[2]
    done = threading.Event()

    def predict(server):
        seen = set()
        with httpx.Client(base_url=server.url, headers=NO_REUSE, timeout=60, trust_env=False) as own:
            while not done.wait(0.002):
                answer = own.get(PREDICT).raise_for_status().json()
                seen.add((answer["version"], answer["value"]))
        return seen

    def all_serve(version):
        return all(
            server.client.get(PREDICT, headers=NO_REUSE).json()["version"] == version
            for server in servers * 5
        )

    with ThreadPoolExecutor() as pool:
        loads = [pool.submit(predict, server) for server in servers * 2]
        try:
            for turn in range(6):
                version, server = 1 + turn % 2, servers[turn // 2 % len(servers)]
                server.client.put("/v1/models/model/live", json={"version": version}).raise_for_status()
                assert server.client.get(PREDICT).json()["version"] == version
                wait_until(lambda: all_serve(version), 10)  # noqa: B023
        finally:
            done.set()
    assert set().union(*(load.result() for load in loads)) == set(values.items())


@pytest.mark.release
def test_two_servers_and_two_workers_start_at_once_on_one_postgres_and_agree(postgres_url):
    servers = [Server(postgres_url, "--job-workers", 0) for _ in range(2)]
    with started_at_once(*servers, Worker(postgres_url), Worker(postgres_url)):
        promote_and_roll_back_under_load(servers)


def requests_counted(server, route):
    families = text_string_to_metric_families(server.client.get("/metrics", headers=NO_REUSE).text)
    return [
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == "a2bas_http_requests_total" and sample.labels["route"] == route
    ]


@pytest.mark.release
def test_two_server_processes_share_sqlite_and_their_metrics_and_end_with_their_parent(sqlite_url):
    with started_at_once(Server(sqlite_url, "--workers", 2, "--job-workers", 0), Worker(sqlite_url)) as (
        server,
        _,
    ):
        promote_and_roll_back_under_load([server])

        processes = []

        def both_have_answered():
            request = server.client.get("/health/live", headers=NO_REUSE).headers["x-request-id"]
            processes.append(request.partition("-")[0])
            return len(set(processes)) == 2

        wait_until(both_have_answered, pause=0)
        wait_until(
            lambda: all(requests_counted(server, "/health/live") == [len(processes)] for _ in range(6)), 10
        )
        assert 'a2bas_jobs{state="succeeded"} 2' in server.client.get("/metrics").text

        children = server.children()
        server.kill()
        wait_until(lambda: not any(map(is_running, children)), 30)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_metrics_name_routes_by_their_template(sqlite_server):
    before = sum(requests_counted(sqlite_server, "/v1/models/{name}"))
    for path in "/v1/models/made-up-1", "/v1/models/made-up-2", "/made-up-3":
        sqlite_server.client.get(path)
    assert sum(requests_counted(sqlite_server, "/v1/models/{name}")) == before + 2
    assert "made-up" not in sqlite_server.client.get("/metrics").text
