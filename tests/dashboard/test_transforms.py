"""Heavy tails in real Chromium."""

from playwright.sync_api import expect

from tests.dashboard.steps import train_quickly
from tests.support.api import upload
from tests.support.engine import latencies


def test_a_heavy_tail_gets_a_transform_and_shows_its_relative_error(visit, job_ends, name, sqlite_client):
    upload(sqlite_client, name, latencies(60, 110))
    page = visit()
    page.goto(f"/#/matrices/{name}")
    page.get_by_text("More options", exact=True).click()
    page.get_by_label("Error to lower").select_option("relative")
    page.get_by_label("Factors").fill("3")
    page.get_by_label("Regularization").fill("0.01")
    train_quickly(page)
    job_ends(page)
    errors = sqlite_client.get(f"/v1/jobs/{page.url.rsplit('/')[-1]}").json()["result"]["metrics"]["test"]
    expect(page.get_by_role("main")).to_contain_text("Relative error on the validation entries")
    expect(page.get_by_role("main")).to_contain_text("It learned the logarithm of the values")
    page.get_by_role("link", name="Try the model").click()
    expect(page.get_by_role("table", name="Versions")).to_contain_text(f"{errors['relative']:.4f}")
    expect(page.locator(".stats")).to_contain_text("Logarithm")
