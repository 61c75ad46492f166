"""Rankers and interactions, from the command line."""

from pathlib import Path

import pandas as pd
import pytest

from tests.support.api import finish, train, upload
from tests.support.catalogue import COLUMNS, exported, year
from tests.support.engine import tastes

CLICKS = [[row, column] for row, column, value in tastes() if value > 1]


@pytest.fixture(scope="module")
def clicks(sqlite_client):
    upload(sqlite_client, "command-line-clicks", CLICKS)
    train(sqlite_client, "command-line-clicks", ranking={"algorithm": "ease"})
    return "command-line-clicks"


def test_a_ranker_is_trained_and_reported_beside_the_popular_list(a2bas, name, sqlite_client):
    upload(sqlite_client, name, tastes())
    job = a2bas("train", name, "--max-epochs", 5, "--liked", 4, "--ranking", "--json").json
    ranking = job["result"]["ranking"]
    own, popular = (f"{lists['test']['ndcg']:.4f}" for lists in (ranking, ranking["popular"]))
    assert (ranking["algorithm"], ranking["liked"]) == ("auto", 4)
    shown = [line[:3] for line in a2bas("jobs", job["id"]).table[-2:]]
    assert shown == [["test", "ranker", own], ["test", "popular", popular]]
    assert a2bas("models", name).table[1][-4:] == ["auto@10", own, popular, "live"]
    ran = a2bas("recommend", name, "r1")
    assert (ran.table[0], ran.err) == (["column", "score", "value"], "")
    assert a2bas("recommend", name, "r1", "--by", "value").table[0] == ["column", "value"]
    table = a2bas("compare", name, "--recipe", "sgd", "--recipe", "sgd+als+ease", "--seeds", 0).table
    assert table[1][3:6] == ["-"] * 3 and float(table[2][3]) > float(table[2][4])


def test_a_list_by_value_says_how_to_get_a_ranker_unless_values_were_asked_for(a2bas, model):
    for subject in ("r1", "--all"):
        [line] = a2bas("recommend", model, subject).err.splitlines()
        assert "--ranking" in line
        assert a2bas("recommend", model, subject, "--by", "value").err == ""
        assert "no ranker" in a2bas("recommend", model, subject, "--by", "relevance", expect=1).err
    assert a2bas("recommend", model, "r1", "--order", "lowest").err == ""


def test_pages_several_rows_and_the_download_agree_with_one_list(a2bas, clicks):
    header, *single = a2bas("recommend", clicks, "r1", "-n", 3).table
    assert header == ["column", "score"]
    assert a2bas("recommend", clicks, "r1", "-n", 2, "--offset", 1).table[1:] == single[1:]
    several = a2bas("recommend", clicks, "r1", "nobody", "-n", 3)
    assert several.table[1:4] == [["r1", *line] for line in single] and several.err.startswith("nobody: ")
    assert ["r1", a2bas("recommend", clicks, "r1", "--explain").table[1][2].rstrip(",")] in CLICKS
    a2bas("recommend", clicks, "--all", "-n", 3, "-o", "lists.parquet")
    assert pd.read_parquet("lists.parquet").query("row == 'r1'")["column"].tolist() == [
        line[0] for line in single
    ]


@pytest.mark.parametrize("flags", ["r1 --all", "r1 -o x.csv", "--all --offset 0", "--all --json"])
def test_recommend_refuses_flags_that_it_could_not_honour(a2bas, flags):
    a2bas("recommend", "any", *flags.split(), expect=2)


def test_no_report_on_interactions_speaks_of_errors(a2bas, clicks, name, sqlite_client):
    upload(sqlite_client, name, tastes(seed=1))
    jobs = [
        finish(sqlite_client, sqlite_client.post(f"/v1/models/{clicks}/evaluate", json={"matrix": matrix}))
        for matrix in (name, clicks)
    ]
    for command in (
        ("train", clicks, "--model", name, "--ranking", "popular"),
        ("models", clicks),
        ("jobs", jobs[0]["id"]),
        ("compare", clicks, "--recipe", "ease", "--recipe", "popular", "--seeds", 0),
    ):
        shown = a2bas(*command).out
        assert "NDCG" in shown and "popular" in shown and "RMSE" not in shown and "baseline" not in shown
    assert "no figures" in a2bas("jobs", jobs[1]["id"]).out


def test_clicks_upload_but_cannot_be_completed(a2bas, name):
    Path("clicks.csv").write_text("user,item\na,x\na,x\nb,y\n")
    assert "a pair occurs up to 2 times" in a2bas("upload", "clicks.csv", "--name", name).out
    assert "needs values" in a2bas("complete", "clicks.csv", expect=1).err
    assert not Path("clicks-completed.csv").exists()


def test_lists_are_filtered_by_attributes_and_show_them(a2bas, name, sqlite_client):
    assert sqlite_client.post(f"/v1/models/{name}/import", content=exported()).status_code == 201
    flags = "--where genres=Drama|Horror --where year>1970 --where year<=1972 --include title --include year"
    ran = a2bas("recommend", name, "r140", *flags.split())
    assert ran.table[0] == ["column", "score", "value", "title", "year"] and "its attributes" in ran.err
    expected = [k for k in range(2, COLUMNS) if k % 3 and 1970 < year(k) <= 1972]
    assert sorted(line[3:] for line in ran.table[1:]) == sorted(
        ["Film", "№", str(k), str(year(k))] for k in expected
    )
    for wrong in ("--where year", "--where year>1 --where year>2", "--where year=1|2 --where year=2"):
        assert "--where" in a2bas("recommend", name, "r1", *wrong.split(), expect=2).err
