"""Each thing that a model can be for, from the file to the answer, in real Chromium."""

import csv

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import (
    QUICK,
    as_csv,
    choose,
    choose_file,
    downloaded,
    has_entries,
    job_on,
    press,
    region,
    rows_of,
    shows,
)
from tests.support.api import train
from tests.support.engine import tastes


def test_recommendations_are_judged_by_time_and_have_titles_filters_and_reasons(
    visit, job_ends, name, sqlite_client
):
    clicks = [entry[:2] for entry in tastes() if entry[2] > 1]
    timed = [[*click, 1_700_000_000 + 60 * (n * 7919 % len(clicks))] for n, click in enumerate(clicks)]
    columns = sorted({column for _, column in clicks})
    films = [
        [column, f"<b>Film {n}", 1980 + n % 40, ["Comedy|Drama", "Crime"][n % 2]]
        for n, column in enumerate(columns)
    ]
    page = visit()
    choose_file(page, f"{name}.csv", as_csv([["user", "item", "timestamp"], *timed]))
    choose(page, "Choose attributes", ("films.csv", as_csv([["id", "title", "year", "genres"], *films])))
    expect(rows_of(page, "Attributes of columns")).to_contain_text(["titlelabel", "1980 to 2019", "Comedy"])
    expect(page.get_by_role("radio", name="Recommendations")).to_be_checked()
    press(page, "Train")
    job_ends(page)
    assert job_on(page, sqlite_client)["request"]["split"]["by"] == "time"

    page.get_by_role("link", name="Try the model").click()
    page.get_by_text("Filters").click()
    page.get_by_label("Any of").fill("Crime")
    page.get_by_label("From", exact=True).fill("1990")
    press(page, "Recommend")
    where = {"genres": "Crime", "year": {"gte": 1990}}
    question = {
        "row": page.get_by_label("For the row").input_value(),
        "where": where,
        "include": ["title"],
        "explain": True,
    }
    items = sqlite_client.post(f"/v1/models/{name}/recommend", json=question).json()["items"]
    listed = rows_of(page, "Recommendations")
    expect(listed.locator("strong")).to_have_text([item["attributes"]["title"] for item in items])
    expect(listed.first).to_contain_text(f"Because of {items[0]['because'][0]['attributes']['title']}")
    page.get_by_label("List", exact=True).select_option(label="Columns like a column")
    press(page, "Recommend")
    shows(page, "Likeness")

    def follow():
        return sqlite_client.get(f"/v1/models/{name}").json()["follow"]

    page.get_by_label("Count new entries").check()
    page.get_by_label("Or after so many minutes").fill("90")
    press(page, "Save")
    shows(page, "counts new entries at once, and updates itself after 90 minutes")
    assert follow()["entries"] and follow()["update_after"]["seconds"] == 5400
    page.get_by_label("Count new entries").uncheck()
    page.get_by_label("Or after so many minutes").fill("")
    press(page, "Save")
    shows(page, "It stays as it is")
    assert follow() is None


@pytest.mark.release
def test_estimates_use_the_preset_which_gives_unlike_columns_their_own_scales(
    visit, job_ends, name, sqlite_client
):
    lines = [[f"r{n}", n % 5 + 1, n % 3 + 1, 1000 * (n % 5 + 1)] for n in range(20)]
    page = visit()
    choose_file(page, f"{name}.csv", as_csv([["id", "a", "b", "c"], *lines]))
    press(page, "Train")
    job_ends(page)
    assert job_on(page, sqlite_client)["request"]["preset"] == "best"
    assert sqlite_client.get(f"/v1/models/{name}/versions/1").json()["recipe"]["scale"] == "column"


def test_a_table_goes_in_and_comes_back_filled(visit, job_ends, name, sqlite_client):
    birds = [
        [
            f"bird {n}",
            ["small", "tall"][n % 2] if n != 7 else "",
            35 + n % 2 * 12 + n % 7 / 2,
            3000 + n % 2 * 1500 if n % 9 else "",
        ]
        for n in range(60)
    ]
    table = as_csv([["name", "kind", "length", "mass"], *birds]).replace(".0,", ",")
    page = visit()
    page.get_by_role("radio", name="A table with blanks").check()
    choose_file(page, f"{name}.csv", table)
    assert downloaded(page, "Download CSV") == table
    expect(region(page, "How it was read")).to_contain_text("Categorieskind")
    expect(page.get_by_role("radio", name="Filling in a table")).to_be_checked()
    press(page, "Train")
    job_ends(page)
    mass = job_on(page, sqlite_client)["result"]["table"]["fields"][-1]
    expect(rows_of(page, "Error of each field").last).to_contain_text(f"{mass['baseline']:,.4g}")

    with page.expect_download() as download:
        press(page, f"Fill in {name}.csv")
    shows(page, "Filled 8 blanks")
    filled = list(csv.reader(download.value.path().read_text().splitlines()))[1:]
    assert download.value.suggested_filename == f"{name}-filled.csv"
    assert filled[7][1] == "tall" and all(map(all, filled))


def test_a_marker_is_remembered_a_repeat_is_questioned_and_a_fill_outlives_the_matrix(
    visit, name, sqlite_client
):
    # Nothing but the option tells that 3 is no answer.
    lines = [[f"p{n}", n % 5 + 1, n % 4 + 1, (n + 1) % 5 + 1] for n in range(20)]
    header = ["id", "a", "b", "c"]
    more = ("more.csv", as_csv([header, ["new", 3, 1, 2], ["newer", 4, 3, 5]]))
    page = visit(refusals=[409])
    page.get_by_text("Name and reading options").click()
    page.get_by_label("Missing", exact=True).fill("3")
    choose_file(page, f"{name}.csv", as_csv([header, *lines]))
    has_entries(page, 47)
    choose(page, "Choose a file", more)
    has_entries(page, 51)
    for answer in "Cancel", "Add it again":
        choose(page, "Choose a file", more)
        expect(page.get_by_role("dialog")).to_contain_text(f"more.csv is in {name} already")
        press(page, answer)
    shows(page, "revision 3")

    train(sqlite_client, name, **QUICK)
    sqlite_client.delete(f"/v1/matrices/{name}")
    page.goto(f"/#/models/{name}")
    with page.expect_download():
        choose(page, "Choose a table", more)
    shows(page, "Filled 2 blanks")


@pytest.mark.release
def test_a_log_is_trained_for_an_action_and_a_customer_is_erased(visit, job_ends, name, sqlite_client):
    log = [
        [row, column, action, 1_700_000_000 + 60 * ((n + 1000 * (k > 1)) * 7919 % 9001) + k]
        for n, (row, column, value) in enumerate(tastes())
        for k, action in enumerate({1: ["regret"], 4: ["view"], 5: ["view", "buy", "buy"]}[value])
    ]
    page = visit()
    choose_file(page, f"{name}.csv", as_csv([["user", "item", "event", "timestamp"], *log]))
    expect(page.locator(".stats")).to_contain_text(f"Observations{len(log):,}")
    expect(region(page, "Actions")).to_contain_text(f"buy{sum(line[2] == 'buy' for line in log):,}")
    assert len(downloaded(page, "Download observations").splitlines()) == len(log) + 1
    page.get_by_label("Actions to aim for").fill("buy")
    page.get_by_label("Actions that count against").fill("regret")
    press(page, "Train")
    job_ends(page)
    ranking = job_on(page, sqlite_client)["request"]["ranking"]
    assert (ranking["target"], ranking["negative"]) == (["buy"], ["regret"])
    shows(page, "NDCG@10 with repeats")

    page.get_by_role("link", name=name).click()
    page.get_by_text("Choose ids").click()
    page.get_by_label("Ids of rows").fill(" r1\n\nr2 ")
    press(page, "Erase")
    expect(page.get_by_role("dialog")).to_contain_text("Erase 2 rows?")
    press(page.get_by_role("dialog"), "Erase")
    job_ends(page)
    shows(page, f"Version 2 of {name} is live")
    assert sqlite_client.get(f"/v1/matrices/{name}").json()["rows"] == len({line[0] for line in log}) - 2
