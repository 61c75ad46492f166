"""A real Dask cluster: a scheduler, and workers that are processes of their own."""

import os
import signal
import socket
from functools import partial

import pytest
from distributed import LocalCluster

from app.cluster import team
from app.cluster.executor import run_on_cluster
from core.errors import Cancelled, EngineError
from core.executor import protocol
from core.pipeline import train
from core.recipe import Preset, RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.update import update
from tests.support import api
from tests.support.engine import assert_identical, matrix_of, planted, rebuilt, tastes
from tests.support.history import journeys, log_matrix


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def data():
    return Data(planted())


def recipe(refiner="a2bas", prior="auto", **more):
    refine = RefineRecipe(refiner, max_rounds=2, prior=prior)
    return TrainRecipe(factors=6, regularization=0.05, max_epochs=25, refine=refine, **more)


def without_times(history):
    return [(p.stage, p.step, p.validation) for p in history]


@pytest.mark.parametrize(
    "given",
    [
        recipe(prior="learned"),
        recipe("bayes", prior="learned"),
        recipe("hpl", algorithm="adagrad", scale="column", transform=0.5),
        recipe(preset=Preset(("scale",))),
    ],
    ids=["a2bas", "bayes", "adagrad and hpl on a transform", "a preset"],
)
def test_a_cluster_gives_the_factors_and_progress_of_one_machine(cluster, data, given):
    here, there = [], []
    local = train(data, given, True, Run(2, here.append)).versions
    remote = run_on_cluster(
        cluster.scheduler_address, Run(1, there.append), lambda run: train(data, given, True, run)
    )
    assert len(local) == 2
    for own, other in zip(local, remote.versions, strict=True):
        assert_identical(own, other)
    assert without_times(here) == without_times(there)


def test_an_update_with_a_users_own_validation_matrix_is_the_same_too(cluster, data):
    validation = rebuilt(data.source, slice(0, None, 9))
    parent = train(
        Data(rebuilt(data.source, slice(0, -500)), validation), recipe(split=Split(0, 0.1))
    ).versions[-1]
    later = Data(data.source, validation)
    remote = run_on_cluster(cluster.scheduler_address, Run(1), lambda run: update(later, parent, True, run))
    assert_identical(update(later, parent, True).versions[-1], remote.versions[-1])


def test_a_cluster_gives_the_ranker_of_one_machine(cluster):
    ratings = Data(matrix_of(tastes()))
    given = TrainRecipe(factors=2, regularization=0.1, max_epochs=2, ranking=RankingRecipe())
    local = train(ratings, given, True, Run(2)).versions[-1]
    remote = run_on_cluster(cluster.scheduler_address, Run(1), lambda run: train(ratings, given, True, run))
    assert_identical(local, remote.versions[-1])
    assert local.ranking == remote.versions[-1].ranking


@pytest.mark.release
def test_a_cluster_gives_the_sparse_weights_and_the_actions_of_one_machine(cluster):
    log = Data(log_matrix(journeys(120)), interactions=True)
    sequence = {"regularization": 10, "span": 2, "backward": 0.25, "memory": 1, "discount": 0}
    for ranking in ("sequence", sequence), ("ease", {"regularization": 10, "max_columns": 2}):
        given = TrainRecipe(ranking=RankingRecipe(ranking[0], options=ranking[1]))
        remote = run_on_cluster(cluster.scheduler_address, Run(1), partial(train, log, given, True))
        assert_identical(train(log, given, True, Run(2)).versions[-1], remote.versions[-1])


def test_cancelling_stops_the_work(cluster, data):
    steps = []
    run = Run(1, lambda progress: steps.append(progress.step), lambda: max(steps, default=0) >= 3)
    with pytest.raises(Cancelled):
        run_on_cluster(cluster.scheduler_address, run, lambda run: train(data, recipe(), run=run))
    assert max(steps) == 3


@pytest.mark.release
def test_finer_subshards_give_the_same_there_too(cluster, data, monkeypatch):
    monkeypatch.setattr(protocol, "LEAST_IN_SUBSHARD", data.source.entry_count // 64)
    assert protocol.Subshards.of(data.source).count == 64
    given = recipe(prior="learned")
    remote = run_on_cluster(cluster.scheduler_address, Run(1), lambda run: train(data, given, True, run))
    assert_identical(train(data, given, True).versions[-1], remote.versions[-1])


def test_a_killed_worker_costs_one_step_and_changes_no_result(cluster, data, monkeypatch):
    """One dies between the phases of an epoch, and another while the refit refines."""
    send, methods, here, there = team.Team.send, [], [], []

    def killing(self, calls):
        methods.extend(method for method, _ in calls[0])
        mid_epoch = methods[-1] == "sweep" and methods.count("sweep") == 30
        refitting = "train_on_all" in methods and methods[methods.index("train_on_all") :].count("side") == 2
        if mid_epoch or (refitting and methods[-1] == "side"):
            os.kill(min(self.client.run(os.getpid).values()), signal.SIGKILL)
        return send(self, calls)

    monkeypatch.setattr(team.Team, "send", killing)
    outcome = run_on_cluster(
        cluster.scheduler_address, Run(1, there.append), lambda run: train(data, recipe(), True, run)
    )
    # Once for the values, once for the ranker, and once after each death.
    assert methods.count("load") == 4
    assert_identical(outcome.versions[-1], train(data, recipe(), True, Run(2, here.append)).versions[-1])
    assert without_times(here) == without_times(there)


def test_a_scheduler_with_no_workers_is_named(data, monkeypatch):
    monkeypatch.setattr(team, "WORKER_SECONDS", 0.3)
    with (
        LocalCluster(
            n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
        ) as empty,
        pytest.raises(EngineError, match="has no workers"),
    ):
        run_on_cluster(empty.scheduler_address, Run(1), lambda run: train(data, recipe(), run=run))


@pytest.mark.release
def test_workers_read_the_database_and_a_lost_scheduler_harms_no_live_version(
    cluster, database_url, start_server, sqlite_client, name
):
    body = {"regularization": 0.02, "max_epochs": 30, "refine": {"max_rounds": 2}}
    pair = {"row": "r1", "column": "c2"}
    server = start_server(database_url, dask_scheduler=cluster.scheduler_address)
    api.upload(server.client, "m")
    ages = "id,age\nnew,25\n" + "".join(f"r{k},{20 + k}\n" for k in range(30))
    server.client.put("/v1/matrices/m/attributes/rows", content=ages).raise_for_status()
    clustered = api.train(server.client, "m", **body)["result"]
    answer = server.client.get("/v1/models/m/predict", params=pair).json()
    assert server.client.get("/v1/models/m/predict?row=new&column=c2").json()["basis"] == "attributes"
    server.stop()

    api.upload(sqlite_client, name)
    sqlite_client.put(f"/v1/matrices/{name}/attributes/rows", content=ages).raise_for_status()
    assert api.train(sqlite_client, name, **body)["result"]["metrics"] == clustered["metrics"]
    assert sqlite_client.get(f"/v1/models/{name}/predict", params=pair).json()["value"] == answer["value"]

    if database_url.startswith("sqlite"):
        # A port that this test holds, and on which nothing listens.
        with socket.socket() as held:
            held.bind(("127.0.0.1", 0))
            address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
            client = start_server(database_url, dask_scheduler=address).client
            job = api.finish(client, client.post("/v1/matrices/m/train"))
        assert (job["state"], job["error"]["code"]) == ("failed", "cluster_unavailable")
        assert address in job["error"]["detail"]
        assert client.get("/v1/models/m/predict", params=pair).json() == answer
