"""The dashboard and /docs in real Chromium. A console error or an outside request fails any test."""

import csv
import json
import re

import pytest
from playwright.sync_api import expect

from core.algorithms import REFINERS, TRAINERS
from tests.dashboard.steps import QUICK, choose_file, drop, fits_a_phone, press, train_quickly
from tests.support.api import finish, synthetic_entries, train, upload

MARKUP = "<img src=x onerror=alert(1)>"


def tab_to(page, text):
    for _ in range(300):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.ariaLabel ?? document.activeElement.textContent") == text:
            return
    pytest.fail(f"Tab never reaches {text!r}")


@pytest.mark.release_on_postgres
def test_a_file_goes_from_upload_to_a_prediction(visit, job_ends, name, server):
    page = visit(server=server)
    entries = synthetic_entries(80, 40)
    choose_file(page, f"{name}.csv", "".join(f"{row};{column};{value}\n" for row, column, value in entries))
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.locator(".stats")).to_contain_text(f"Entries{len(entries):,}")
    expect(page.get_by_role("region", name="How it was read")).to_contain_text("semicolon")
    expect(page.get_by_role("region", name="Values").locator(".bar").first).to_be_attached()
    for label, table in (("Train with", TRAINERS), ("Then refine with", [*REFINERS, "none"])):
        assert page.get_by_label(label).evaluate("s => [...s.options].map(o => o.value)") == ["", *table]

    train_quickly(page)
    job_ends(page)
    curve = page.get_by_role("region", name="Learning curve")
    expect(curve).to_contain_text("Refinement began")
    expect(curve.locator("figcaption")).to_contain_text("A²BAS, round")
    expect(page.get_by_role("region", name="Learning rate").locator(".faint").first).to_be_attached()

    page.get_by_role("link", name="Try the model").click()
    page.get_by_label("Row", exact=True).fill("r3")
    page.get_by_label("Column", exact=True).fill("c5")
    press(page, "Predict")
    answer = server.client.get(f"/v1/models/{name}/predict", params={"row": "r3", "column": "c5"}).json()
    assert float(page.locator("output").inner_text()) == pytest.approx(answer["value"], abs=1e-3)

    with page.expect_download() as download:
        press(page, "Completed table (.csv)")
    table = list(csv.reader(download.value.path().read_text().splitlines()))
    assert len(table) == 81 and all(len(line) == 41 and all(line[1:]) for line in table)


def test_the_sample_can_be_trained_and_tried_by_keyboard_alone(visit, job_ends):
    page = visit()
    tab_to(page, "Try a synthetic sample")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_contain_text("synthetic-ratings")
    tab_to(page, "More options")
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Space")
    tab_to(page, "Train")
    page.keyboard.press("Enter")
    job_ends(page)
    expect(page.locator(".stats")).to_contain_text("better")
    tab_to(page, "Validation error at each step")
    page.keyboard.press("Home")
    expect(page.locator("figcaption").first).to_contain_text(re.compile(r"PLFA, epoch [01]:"))
    tab_to(page, "Try the model")
    page.keyboard.press("Enter")
    expect(page.get_by_role("region", name="Versions")).to_be_visible()
    tab_to(page, "Predict")
    page.keyboard.press("Enter")
    expect(page.locator(".answer")).to_contain_text(re.compile(r"user-\d+ × item-\d+"))


def test_an_id_that_is_markup_shows_as_text(visit, name, sqlite_client):
    upload(sqlite_client, name, [[MARKUP, "x", 1], ["b", "x", 2], ["b", MARKUP, 3]])
    train(sqlite_client, name)
    page = visit(f"/#/models/{name}", refusals=[422])
    page.get_by_label("For the row").fill(MARKUP)
    press(page, "Recommend")
    expect(page.get_by_role("table", name="Recommendations")).to_contain_text(MARKUP)
    page.get_by_label("Row", exact=True).fill(MARKUP)
    press(page, "Predict")
    expect(page.locator(".answer")).to_contain_text(MARKUP)
    assert page.locator("img[src=x]").count() == 0

    page.get_by_role("link", name="Matrices").click()
    choose_file(page, "bad.csv", f"a,x,1\nb,x,2\nc,x,{MARKUP}\n")
    expect(page.get_by_role("alert")).to_contain_text(MARKUP)
    assert page.locator("img[src=x]").count() == 0


def test_a_dropped_file_that_is_refused_can_be_sent_again_with_an_option(visit, name):
    page = visit(refusals=[422])
    drop(page, **{name: "a,x,1\nb,x,2\nc,x,four\nd,y,3\n"})
    expect(page.get_by_role("alert")).to_contain_text(re.compile("line 3", re.IGNORECASE))
    page.get_by_label("On bad line").select_option("skip")
    press(page, "Upload it again")
    expect(page.locator(".stats")).to_contain_text("Entries3")
    expect(page.locator(".notice.warning").first).to_be_visible()


def test_a_version_is_refined_rolled_back_and_promoted(visit, job_ends, model, sqlite_client):
    def live():
        described = sqlite_client.get(f"/v1/models/{model}").json()
        return described["live_version"], described["pinned"]

    page = visit(f"/#/models/{model}")
    page.get_by_label("Refine with").select_option("als")
    press(page, "Refine")
    job_ends(page)
    page.get_by_role("link", name="Try the model").click()
    press(page, "Roll back")
    expect(page.locator(".stats")).to_contain_text("Live version1")
    assert live() == (1, True)
    press(page, "Promote")
    expect(page.locator(".stats")).to_contain_text("Live version2")
    assert live() == (2, False)

    press(page, "Delete")
    page.keyboard.press("Escape")
    assert live() == (2, False)
    press(page, "Delete")
    page.get_by_role("dialog").get_by_role("button", name="Delete").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Models")
    assert sqlite_client.get(f"/v1/models/{model}").status_code == 404


@pytest.mark.release
def test_a_comparison_is_reported_and_no_page_is_wider_than_a_phone(visit, job_ends, model, sqlite_client):
    page = visit(f"/#/matrices/{model}", viewport={"width": 360, "height": 700}, color_scheme="dark")
    press(page, "Compare")
    job_ends(page)
    job = sqlite_client.get(f"/v1/jobs/{page.url.rsplit('/')[-1]}").json()
    rows = page.get_by_role("table", name="Comparison").locator("tbody tr")
    expect(rows).to_contain_text([f"{recipe['rmse']['mean']:.4f}" for recipe in job["result"]["recipes"]])
    for path in (f"jobs/{job['id']}", "", "models", "jobs", f"matrices/{model}", f"models/{model}"):
        page.goto(f"/#/{path}")
        page.reload()
        expect(page.get_by_role("heading", level=1)).to_be_visible()
        fits_a_phone(page)


def test_a_failed_job_and_an_unknown_name_say_why(visit, job_ends, model, sqlite_client):
    body = {"algorithm": "sgd", "regularization": 0.05, "options": {"learning_rate": 1000}}
    job = finish(sqlite_client, sqlite_client.post(f"/v1/matrices/{model}/train", json=body))
    page = visit(f"/#/jobs/{job['id']}", refusals=[404])
    job_ends(page, "failed")
    expect(page.get_by_role("alert")).to_contain_text(job["error"]["detail"])
    page.goto("/#/models/absent")
    expect(page.get_by_role("alert")).to_contain_text("absent")


def test_it_asks_for_a_key_and_then_uses_it(visit, job_ends, start_app, sqlite_url):
    key = "a-key-for-this-test-alone"
    server = start_app(sqlite_url, job_workers=0, api_key=key)
    page = visit(server=server, refusals=[401])
    page.get_by_label("API key").fill("a wrong one")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("does not know that key")
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
    expect(page.get_by_text("No matrices yet")).to_be_visible()

    choose_file(page, "keyed.csv", "a,x,1\nb,x,2\n")
    with page.expect_download() as download:
        press(page, "Download CSV")
    assert "b,x,2" in download.value.path().read_text()
    press(page, "Train")
    expect(page.get_by_text("Waiting for a worker")).to_be_visible()
    press(page, "Cancel the job")
    job_ends(page, "cancelled")


def test_the_theme_follows_the_system_until_one_is_chosen(visit):
    page = visit(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 21, 20)")
    press(page, "Light theme")
    page.reload()
    expect(page.locator("body")).to_have_css("background-color", "rgb(246, 246, 242)")


@pytest.mark.release
def test_the_examples_in_the_api_docs_fit_together(visit, name, sqlite_client):
    def execute(path):
        route = page.locator(".opblock-post", has=page.locator(f'[data-path="{path}"]'))
        route.locator(".opblock-summary-control").click()
        box = route.locator("[data-param-name=name] input")
        expect(box).to_have_value("ratings")
        box.fill(name)
        # Swagger UI takes a box's text a moment after it is typed.
        page.clock.run_for(1000)
        route.locator("button.execute").click()
        return json.loads(route.locator(".live-responses-table .highlight-code code").inner_text())

    page = visit("/docs", before=lambda page: page.clock.install())
    assert execute("/v1/matrices")["name"] == name
    train(sqlite_client, name, **QUICK)
    assert execute("/v1/models/{name}/predict")["basis"] == ["factors"] * 2
    single = sqlite_client.get("/openapi.json").json()["paths"]["/v1/models/{name}/predict"]["get"]
    pair = {one["name"]: one["example"] for one in single["parameters"] if one["name"] in ("row", "column")}
    assert sqlite_client.get(f"/v1/models/{name}/predict", params=pair).json()["basis"] == "factors"
