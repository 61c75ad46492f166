"""The API, /docs and the dashboard under /reco/, behind a real nginx."""

import json
from types import SimpleNamespace

import httpx
import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import as_csv, choose, press, rows_of, train_quickly
from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.in_process import running_app
from tests.support.nginx import nginx
from tests.support.processes import run_a2bas, wait_until

KEY = "proxied"
LOCATIONS = """
location /reco/ {{ proxy_pass {upstream}/; }}
location /told/ {{ proxy_pass {upstream}/; proxy_set_header X-Forwarded-Prefix /told; }}
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_app(f"sqlite:///{tmp_path_factory.mktemp('proxy') / 'db'}", api_key=KEY) as server:
        yield server


@pytest.fixture(scope="module")
def proxy(server):
    with (
        nginx(LOCATIONS.format(upstream=server.url)) as url,
        httpx.Client(base_url=f"{url}/told", headers=server.client.headers, trust_env=False) as client,
    ):
        client.timeout = server.client.timeout
        yield SimpleNamespace(url=url, client=client, direct=server.client, database_url=server.database_url)


@pytest.mark.release
def test_every_location_keeps_the_prefix_that_the_proxy_names(proxy, name):
    client = proxy.client
    uploaded = client.post("/v1/matrices", params={"name": name}, json={"entries": synthetic_entries()})
    started = client.post(f"/v1/matrices/{name}/train", json={"regularization": 0.05, "max_epochs": 2})
    finish(client, started)
    imported = client.post("/v1/models/copy/import", content=client.get(f"/v1/models/{name}/export").content)
    for response in uploaded, started, imported:
        assert response.headers["location"].startswith("/told/v1/")
        assert client.get(response.url.join(response.headers["location"])).status_code == 200
    assert client.get("/openapi.json").json()["servers"] == [{"url": "/told"}]
    assert "servers" not in proxy.direct.get("/openapi.json").json()


@pytest.mark.parametrize("prefix", ["", "/", "//other.example", "/\\other.example", "http://other.example"])
def test_a_prefix_that_is_no_plain_path_is_ignored(server, name, prefix):
    headers = {"X-Forwarded-Prefix": prefix}
    response = server.client.post("/v1/matrices", params={"name": name}, content="a,b,1\n", headers=headers)
    assert response.headers["location"] == f"/v1/matrices/{name}"


@pytest.mark.release
def test_the_api_docs_try_a_route_through_a_plain_proxy(proxy, visit):
    page = visit("/reco/docs", server=proxy)
    route = page.locator(".opblock-get", has=page.locator('[data-path="/health/live"]'))
    route.locator(".opblock-summary-control").click()
    route.locator("button.execute").click()
    expect(route.locator(".request-url pre")).to_have_text(f"{proxy.url}/reco/health/live")
    expect(route.locator(".live-responses-table tbody .response-col_status")).to_have_text("200")


@pytest.mark.release
def test_the_dashboard_trains_and_downloads_through_a_plain_proxy(proxy, visit, job_ends, name):
    upload(proxy.client, name)
    page = visit(f"/reco/#/matrices/{name}", server=proxy, refusals=[401])
    page.locator("input[type=password]").fill(KEY)
    page.keyboard.press("Enter")
    train_quickly(page)
    job_ends(page)
    page.get_by_role("link", name="Try the model").click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Completed table (.csv)").click()
    assert "r1" in download.value.path().read_text()
    page.get_by_role("link", name="API", exact=True).click()
    expect(page).to_have_url(f"{proxy.url}/reco/docs")


@pytest.mark.release
def test_a_read_key_is_shown_the_attributes_of_rows_that_were_uploaded_as_public(proxy, visit, name):
    def opened(path, key):
        page = visit(f"/reco/#/{path}/{name}", server=proxy, refusals=[401, 403])
        page.locator("input[type=password]").fill(key)
        page.keyboard.press("Enter")
        return page

    upload(proxy.client, name)
    ages = {f"r{k}": {"age": 900 + k} for k in range(30)}
    proxy.client.put(f"/v1/matrices/{name}/attributes/rows", json=ages).raise_for_status()
    page = opened("matrices", KEY)
    page.get_by_label("They describe").select_option("rows")
    page.get_by_label("Those stored are").select_option("POST")
    page.get_by_label("Read keys may see").select_option("true")
    names = [["id", "name"], *([f"r{k}", f"Person {k}"] for k in range(30))]
    choose(page, "Choose attributes", ("names.csv", as_csv(names)))
    expect(rows_of(page, "Attributes of rows")).to_contain_text(["agenumber900", "namelabel, public"])

    made = run_a2bas("keys", "create", "--role", "read", "--json", database_url=proxy.database_url)
    key = json.loads(made.stdout)["key"]
    train(proxy.client, name, regularization=0.05, max_epochs=3)
    wait_until(lambda: proxy.client.get("/v1/limits", headers={"Authorization": f"Bearer {key}"}).is_success)
    page = opened("models", key)
    page.get_by_label("List", exact=True).select_option(label="Rows like a row")
    page.get_by_label("For the row").fill("r1")
    press(page, "Recommend")
    expect(rows_of(page, "Recommendations").first).to_contain_text("Person")
