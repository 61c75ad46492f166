import csv
import os
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from app.cli import console


def write_table(path, units=1):
    """A synthetic rank-1 table with a fifth of its cells blank. Gives the truth, and where the blanks are."""
    random = np.random.default_rng(0)
    truth = ((10 + np.outer(random.normal(size=60), random.uniform(1, 2, 8))) * units).round(2)
    blank = random.random(truth.shape) < 0.2
    with open(path, "w", newline="") as file:
        lines = ([f"p{60 - n}", *np.where(blank[n], "", truth[n].astype(str))] for n in range(60))
        csv.writer(file).writerows([["person", *"hgfedcba"], *lines])
    return truth, blank


def assert_completed(lines, truth, blank):
    assert list(lines[0]) == ["person", *"hgfedcba"]
    assert [line[0] for line in lines[1:]] == [f"p{60 - n}" for n in range(60)]
    cells = np.array([line[1:] for line in lines[1:]], float)
    assert cells[~blank] == pytest.approx(truth[~blank])
    assert np.abs((cells - truth) / truth.std(axis=0))[blank].mean() < 0.25


def read_csv(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_a_table_is_filled_in_one_step_and_nothing_stays_in_the_service(a2bas, sqlite_client):
    truth, blank = write_table("survey.csv")
    ran = a2bas("complete", "survey.csv")
    assert f"Filled {blank.sum()} blanks and wrote survey-completed.csv" in ran.out
    assert_completed(read_csv("survey-completed.csv"), truth, blank)
    for collection in ("matrices", "models"):
        assert "complete-" not in sqlite_client.get(f"/v1/{collection}", params={"limit": 1000}).text
    assert "exists" in a2bas("complete", "survey.csv", expect=1).err


def test_columns_in_different_units_get_their_own_scales(a2bas, name, sqlite_client):
    truth, blank = write_table("survey.csv", units=np.array([1, 1000, 1, 1, 500, 1, 1, 20]))
    a2bas("complete", "survey.csv", "-o", "filled.xlsx", "--name", name)
    assert_completed(list(openpyxl.load_workbook("filled.xlsx").active.values), truth, blank)
    assert sqlite_client.get(f"/v1/models/{name}").status_code == 200


def test_a_refused_recipe_leaves_no_file_and_no_matrix(a2bas, sqlite_client):
    write_table("survey.csv")
    assert "wishful" in a2bas("complete", "survey.csv", "--refine", "wishful", expect=1).err
    assert [path.name for path in Path().iterdir()] == ["survey.csv"]
    assert "complete-" not in sqlite_client.get("/v1/matrices", params={"limit": 1000}).text


@pytest.mark.release
def test_with_no_service_running_a_temporary_one_does_the_work(a2bas, monkeypatch, dead_url):
    monkeypatch.delenv("A2BAS_URL")
    monkeypatch.setattr(console, "DEFAULT_URL", dead_url)
    truth, blank = write_table("survey.csv")
    assert "a temporary one" in a2bas("complete", "survey.csv").err
    assert_completed(read_csv("survey-completed.csv"), truth, blank)
    a2bas("complete", "survey.csv", "-o", "other.csv", "--url", dead_url, expect=3)


def test_a_mixed_table_from_a_pipe_keeps_its_spelling_and_each_field_is_judged(a2bas, monkeypatch):
    random = np.random.default_rng(0)
    lines = [f"{'ab'[n % 2]};{n % 2 * 9 + n % 3},50;{random.integers(99)};a note {n}" for n in range(400)]
    lines[:2] = ["a;-1;7;", ";10,50;19;ok"]
    text = "\r\n".join(["kind;size;noise;remark", *lines])
    reader, writer = os.pipe()
    os.write(writer, text.encode())
    os.close(writer)
    with open(reader) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        ran = a2bas("complete", "-", "--missing", -1)
    header, first, second, *rest = ran.out.split("\r\n")
    assert (header, second, rest) == ("kind;size;noise;remark", "b;10,50;19;ok", lines[2:])
    assert first[:2] + first[-3:] == "a;;7;" and 0.5 <= float(first[2:-3].replace(",", ".")) <= 2.5
    told = {line.split()[0]: line for line in ran.err.splitlines()}
    assert told["Filled"] == "Filled 2 blanks. 1 blank was left." and "bayes" not in told
    assert "0% wrong" in told["kind"] and "% lower" in told["size"] and "no better" in told["noise"]
    assert ran.err.count("warning:") == 1 and "'remark'" in told["warning:"]


def test_parquet_stays_parquet_if_asked_and_a_kept_model_fills_other_files(a2bas, name):
    truth, blank = write_table("survey.csv")
    table = pd.read_csv("survey.csv")
    table.to_parquet("survey.parquet")
    done = a2bas("complete", "survey.parquet", "-o", "out.parquet", "--name", name, "--json").json
    assert done["filled"] == blank.sum() and done["matrix"]["read_as"]["id_field"] == "person"
    assert pd.read_parquet("out.parquet").mask(table.isna()).equals(table)
    assert "wrote survey-filled.parquet" in a2bas("fill", name, "survey.parquet").out
    a2bas("fill", name, "survey.parquet", "-o", "out.csv")
    assert_completed(read_csv("out.csv"), truth, blank)


def test_triples_come_back_as_a_grid(a2bas):
    Path("ratings.csv").write_text("user,film,rating\nann,m1,4\nbo,m2,3\nbo,m1,2\n")
    assert a2bas("complete", "ratings.csv", "--json").json["filled"] == 1
    assert [line[:2] for line in read_csv("ratings-completed.csv")] == [["", "m1"], ["ann", "4"], ["bo", "2"]]


def test_draws_are_written_one_below_another_and_a_kept_model_repeats_them(a2bas, name):
    truth, blank = write_table("survey.csv")
    ran = a2bas("complete", "survey.csv", "--draws", 3, "--seed", 7, "--name", name)
    assert f"Filled {blank.sum()} blanks in each of 3 copies and wrote survey-draws.csv" in ran.out
    lines = read_csv("survey-draws.csv")
    assert len(lines) == 181
    assert_completed([line[1:] for line in lines if line[0] in ("draw", "2")], truth, blank)
    a2bas("fill", name, "survey.csv", "--draws", 3, "--seed", 7, "-o", "again.csv")
    assert read_csv("again.csv") == lines
    assert (
        "interval"
        in a2bas("fill", name, "survey.csv", "--draws", 2, "--interval", 0.9, "-o", "-", expect=1).err
    )
    Path("ratings.csv").write_text("user,film,rating\nann,m1,4\nbo,m2,3\nbo,m1,2\n")
    assert "Draws are for a table" in a2bas("complete", "ratings.csv", "--draws", 2, expect=1).err


def test_no_error_is_pooled_over_fields_in_different_units(a2bas, monkeypatch):
    # Polls that do not wait see the job while it trains.
    monkeypatch.setattr("app.client.jobs.POLL_SECONDS", 0)
    write_table("survey.csv", units=np.array([1, 1000, 1, 1, 1, 1, 1, 1]))
    ran = a2bas("complete", "survey.csv")
    errors = {line[0]: float(line[2].replace(",", "")) for line in ran.table if line[0] in ("h", "g")}
    assert errors["g"] > 100 * errors["h"] and "RMSE" not in ran.err
    ran = a2bas("complete", "survey.csv", "--layout", "grid", "--scale", "column", "-o", "grid.csv")
    assert "mean error" not in ran.out and "--layout table" in ran.out and "RMSE" not in ran.err
