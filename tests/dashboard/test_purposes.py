"""Each thing that a model can be for, from the file to the answer, in real Chromium."""

import csv

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import as_csv, choose, choose_file, job_on, press, region, rows_of, shows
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
    page.get_by_label("genres").fill("Crime")
    page.get_by_label("year from").fill("1990")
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
def test_estimates_use_the_preset_and_a_warning_starts_the_training_that_it_advises(
    visit, job_ends, name, sqlite_client
):
    lines = [[f"r{n}", n % 5 + 1, n % 3 + 1, 1000 * (n % 5 + 1)] for n in range(20)]
    page = visit()
    choose_file(page, f"{name}.csv", as_csv([["id", "a", "b", "c"], *lines]))
    press(page, "Train with scale=column")
    job_ends(page)
    request = job_on(page, sqlite_client)["request"]
    assert (request["preset"], request["scale"], request["ranking"]) == ("best", "column", None)
    assert "refiner" in request["choose"] and "scale" not in request["choose"]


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
    page = visit()
    page.get_by_role("radio", name="A table with blanks").check()
    choose_file(page, f"{name}.csv", as_csv([["name", "kind", "length", "mass"], *birds]))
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
