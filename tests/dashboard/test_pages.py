"""In real Chromium, pages say what is so: after a change elsewhere, a failed poll or a deletion."""

import re

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import PHONE, QUICK, changed, job_on, press, region, rows_of, shows, train_quickly
from tests.support.api import finish, synthetic_entries, train, upload

NEXT_POLL_MS = 2100


@pytest.fixture(scope="module")
def trained(sqlite_client):
    """A job, whose model no test changes. Its values lie close together, and nearly every cell is known."""
    entries = [[row, column, 293.9 + value / 100] for row, column, value in synthetic_entries(24, 30, 1)[2:]]
    upload(sqlite_client, "kelvin", entries)
    return train(sqlite_client, "kelvin", regularization=0.05, max_epochs=20)


def stop_clock(page):
    page.clock.install(time=0)
    page.clock.pause_at(3600)


def test_a_model_page_follows_the_live_version_and_never_rolls_back_unasked(visit, model, sqlite_client):
    other = [[f"other-{row}", f"other-{column}", value] for row, column, value in synthetic_entries(12, 10)]
    upload(sqlite_client, f"{model}-other", other)
    page = visit(f"/#/models/{model}", before=stop_clock)
    shows(page, "Live version1")
    train(
        sqlite_client,
        f"{model}-other",
        model=model,
        split={"test": 0, "validation": 0.3},
        promote=True,
        **QUICK,
    )
    press(page, "Pin")
    shows(page, "Nothing was changed")
    assert sqlite_client.get(f"/v1/models/{model}").json()["live_version"] == 2
    shows(page, f"12 rows and 10 columns, from the matrix {model}-other")
    expect(page.get_by_label("For the row")).to_have_value(re.compile("other-"))

    # Version 2 has no test entries, and its validation error must not stand in for them.
    versions = sqlite_client.get(f"/v1/models/{model}/versions").json()["items"][::-1]
    for part in "validation", "test":
        page.get_by_label("Figures on").select_option(part)
        expect(page.get_by_role("table", name="Versions")).to_contain_text(f"{part.title()} RMSE")
        errors = [
            f"{one['metrics'][part]['rmse']:.4f}" if part in one["metrics"] else "–" for one in versions
        ]
        expect(rows_of(page, "Versions").locator("td:nth-child(3)")).to_have_text(errors)

    press(page, "Roll back")
    shows(page, "60 rows and 30 columns")
    expect(page.get_by_label("For the row")).to_have_value(re.compile(r"^r\d+$"))

    page.set_viewport_size(PHONE)
    assert page.locator(".scroll").evaluate("box => box.scrollWidth <= box.clientWidth")
    for label in "Promote", "Unpin":
        box = page.get_by_role("button", name=label).bounding_box()
        assert box["x"] + box["width"] <= PHONE["width"] - 16

    sqlite_client.put(f"/v1/models/{model}/live", json={"version": 2})
    page.clock.run_for(NEXT_POLL_MS)
    shows(page, "Live version2")


@pytest.mark.parametrize("path", ["jobs/{id}", "jobs"])
def test_job_pages_go_on_after_a_failed_poll_and_a_dismissed_key_prompt(visit, trained, path):
    failures = [{"status": 500}, {"status": 401}]
    still_running = {"state": "running", "result": None}
    first = {"json": trained | still_running if "id" in path else {"items": [trained | still_running]}}
    answers = iter([first, *failures])

    def before(page):
        stop_clock(page)
        page.route(
            re.compile(r"/v1/jobs(/\w+)?(\?|$)"), lambda route: route.fulfill(**next(answers)), times=3
        )

    page = visit(f"/#/{path.format(**trained)}", refusals=[401, 500], before=before)
    expect(page.locator(".badge.running")).to_be_visible()
    page.clock.run_for(NEXT_POLL_MS)
    shows(page, "Reconnecting")
    if "id" in path:
        expect(page.locator(".badge")).to_have_text("unknown")
    page.clock.run_for(NEXT_POLL_MS)
    press(page.get_by_role("dialog"), "Cancel")
    press(page, "Enter a key")
    expect(page.locator(".badge.succeeded").first).to_be_visible()
    expect(page.get_by_text("Reconnecting")).to_have_count(0)


def test_rounding_hides_no_difference(visit, trained):
    page = visit("/#/matrices/kelvin")
    expect(page.locator(".stats")).to_contain_text("Known99.72%")
    assert len(set(re.search(r"Range(.*) to (.*)", page.locator(".stats").text_content()).groups())) == 2
    region(page, "Its models").get_by_role("link", name="kelvin").click()
    press(page, "Predict")
    low, high = re.search(r"interval: (\S+) to (\S+),", page.locator(".answer").inner_text()).groups()
    assert float(low) < float(page.locator("output").inner_text()) < float(high)


def test_only_downloads_that_would_be_granted_are_offered(visit, trained):
    def before(page):
        changed(page, "**/v1/limits", lambda limits: limits | {"max_completed_cells": 719})

    downloads = region(visit("/#/models/kelvin", before=before), "Download")
    expect(downloads).to_contain_text("would have 720 cells")
    expect(downloads.get_by_role("button")).to_have_text(["Factors (.npz)"])


def test_a_list_has_ten_or_as_many_as_asked_and_suggested_ids_are_ordinary(visit, name, sqlite_client):
    # As with real ratings: thousands of ids that are rated once, and highly.
    rare = [[f"fan{n}", f"gem{n % 1500}", 10] for n in range(3000)]
    upload(sqlite_client, name, [*synthetic_entries(60, 60, 0.5), *rare])
    train(sqlite_client, name, regularization=0.05, max_epochs=10)
    page = visit(f"/#/models/{name}")
    press(page, "Predict")
    assert float(page.locator("output").inner_text()) < 7
    press(page, "Recommend")
    expect(rows_of(page, "Recommendations")).to_have_count(10)
    page.get_by_label("How many").fill("13")
    press(page, "Recommend")
    expect(rows_of(page, "Recommendations")).to_have_count(13)


def test_compare_takes_the_chosen_scale_and_calls_a_tie_a_tie(visit, job_ends, name, sqlite_client):
    upload(sqlite_client, f"{name}-tiny", synthetic_entries(3, 3, 1))
    page = visit(f"/#/matrices/{name}-tiny")
    expect(region(page, "Compare algorithms")).to_contain_text("9 entries are too few")
    expect(page.get_by_role("button", name="Compare")).to_have_count(0)

    upload(
        sqlite_client,
        name,
        [[row, column, 100 ** (int(column[1:]) % 2)] for row, column, _ in synthetic_entries()],
    )
    page.goto(f"/#/matrices/{name}")
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    page.get_by_text("More options").click()
    page.get_by_label("Scale").select_option("column")
    page.get_by_label("Regularization").fill("0.05")
    page.get_by_label("Most epochs").fill("3")
    press(page, "Compare")
    job_ends(page)
    job = job_on(page, sqlite_client)
    assert [recipe["scale"] for recipe in job["request"]["recipes"]] == ["column"] * 4
    shows(page, "It is a tie")
    expect(page.locator(".badge.best")).to_have_count(0)

    page.get_by_role("link", name=name).click()
    expect(page.get_by_role("link", name="Report of")).to_have_attribute("href", f"#/jobs/{job['id']}")


def test_a_model_of_another_matrix_is_not_trained_into_unasked(visit, trained, name, sqlite_client):
    upload(sqlite_client, name)
    page = visit(f"/#/matrices/{name}")
    page.get_by_text("More options").click()
    page.get_by_label("Model name").fill("kelvin")
    train_quickly(page)
    expect(page.get_by_role("dialog")).to_contain_text("It came from the matrix kelvin")
    press(page, "Cancel")
    assert sqlite_client.get("/v1/jobs", params={"matrix": name}).json()["items"] == []


def test_nothing_links_to_a_deleted_matrix_even_if_its_name_is_used_again(visit, model, sqlite_client):
    started = sqlite_client.post(f"/v1/matrices/{model}/compare", json={"recipes": [QUICK], "seeds": 1})
    report = finish(sqlite_client, started)
    sqlite_client.delete(f"/v1/matrices/{model}")
    upload(sqlite_client, model)
    page = visit(f"/#/matrices/{model}")
    shows(page, "Compare algorithms")
    expect(page.get_by_role("main").get_by_role("link")).to_have_count(0)
    for path, title in (f"models/{model}", "Versions"), (f"jobs/{report['id']}", "Comparison"):
        page.goto(f"/#/{path}")
        expect(region(page, title)).to_be_visible()
        shows(page, f"{model}, which was deleted")
        expect(page.locator("main a[href*=matrices]")).to_have_count(0)


def test_older_jobs_can_be_reached_and_a_cancelled_one_says_why(visit, name, sqlite_client):
    upload(sqlite_client, name)
    # The first keeps the rest waiting, and deleting their model ends them all.
    endless = {"refine": {"max_rounds": 10_000}, "preset": "best"}
    jobs = [sqlite_client.post(f"/v1/matrices/{name}/train", json=endless).json() for _ in range(52)]
    sqlite_client.delete(f"/v1/models/{name}")
    page = visit("/#/jobs")
    shows(page, "These are the newest 50")
    press(page, "Show older jobs")
    expect(page.get_by_role("link", name=f"Train {name}")).to_have_count(52)
    page.goto(f"/#/jobs/{jobs[-1]['id']}")
    shows(page, f"Model '{name}' was deleted")
    expect(page.get_by_text("the live version is as it was")).to_have_count(0)
