import json
import re
import socket
from types import SimpleNamespace

import httpx
import pytest
from fastapi import APIRouter

from app.cli.serving import _make_first_key
from app.keys import Keyring
from app.main import FEATURES, create_app
from app.settings import Settings
from tests.support.nginx import documented_location, nginx
from tests.support.processes import Server, run_a2bas, wait_until

# Written out, and not taken from the code under test. A new route fails until it is listed here.
OPEN = """
GET /  GET /static/{}  GET /docs  GET /docs/{}  GET /openapi.json
GET /health/live  GET /health/ready  GET /v2/health/live  GET /v2/health/ready
"""
READ = """
GET /metrics  GET /v1/limits  GET /v1/matrices  GET /v1/matrices/{}  GET /v1/matrices/{}/revisions
GET /v1/matrices/{}/attributes/{}  GET /v1/jobs  GET /v1/jobs/{}  GET /v1/jobs/{}/history
GET /v1/models  GET /v1/models/{}  GET /v1/models/{}/versions  GET /v1/models/{}/versions/{}
GET /v1/models/{}/follow  GET /v1/models/{}/predict  POST /v1/models/{}/predict
POST /v1/models/{}/recommend  POST /v1/models/{}/similar  POST /v1/models/{}/fold-in
POST /v1/models/{}/fill
GET /v2  GET /v2/  GET /v2/models/{}  GET /v2/models/{}/ready  POST /v2/models/{}/infer
GET /v2/models/{}/versions/{}  GET /v2/models/{}/versions/{}/ready  POST /v2/models/{}/versions/{}/infer
"""
WRITE = """
POST /v1/matrices  DELETE /v1/matrices/{}  POST /v1/matrices/{}/entries  GET /v1/matrices/{}/entries
POST /v1/matrices/{}/remove  POST /v1/matrices/{}/revert  DELETE /v1/matrices/{}/revisions/{}
PUT /v1/matrices/{}/attributes/{}  POST /v1/matrices/{}/attributes/{}  DELETE /v1/matrices/{}/attributes/{}
POST /v1/matrices/{}/events
POST /v1/matrices/{}/train  POST /v1/matrices/{}/compare  POST /v1/matrices/{}/erase  POST /v1/jobs/{}/cancel
POST /v1/models/{}/refine  POST /v1/models/{}/update  POST /v1/models/{}/evaluate
DELETE /v1/models/{}  DELETE /v1/models/{}/versions/{}  PUT /v1/models/{}/live
PUT /v1/models/{}/follow  DELETE /v1/models/{}/follow
GET /v1/models/{}/recommendations  GET /v1/models/{}/completed  GET /v1/models/{}/export
GET /v1/models/{}/factors  POST /v1/models/{}/import
"""
# What a request with no key, a wrong key, a read key and a write key gets. None: it is let through.
REFUSALS = {OPEN: [None] * 4, READ: [401, 401, None, None], WRITE: [401, 401, 403, None]}
EXPECTED = {
    route: refusals for routes, refusals in REFUSALS.items() for route in re.findall(r"(\w+) (\S+)", routes)
}


def create_key(database_url, role):
    return json.loads(run_a2bas("keys", "create", "--role", role, "--json", database_url=database_url).stdout)


def bearer(key):
    return {"Authorization": f"Bearer {key}"} if key else {}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('guarded') / 'a2bas.sqlite3'}"
    read_key = create_key(url, "read")["key"]
    with Server(url, "--job-workers", 0, api_key="the-write-key") as server:
        server.read_key = read_key
        server.client.headers.pop("Authorization")
        yield server


def test_every_route_asks_for_the_right_key(guarded):
    wrong_key = guarded.read_key[:-1] + "x"
    found = {}
    for declared in create_app(Settings(database_url=guarded.database_url)).api.routes:
        route = re.sub(r"{\w+}", "{}", declared.path_format)
        answers = [
            guarded.client.request(declared.method, route.replace("{}", "1"), headers=bearer(key)).status_code
            for key in (None, wrong_key, guarded.read_key, "the-write-key")
        ]
        assert max(answers) < 500, route
        found[declared.method, route] = [status if status in (401, 403) else None for status in answers]
    assert found == EXPECTED
    assert guarded.read_key not in guarded.log() and "the-write-key" not in guarded.log()


def test_a_read_key_may_describe_attributes_and_not_download_them(guarded):
    path = "/v1/matrices/absent/attributes/rows"
    asked = [(guarded.read_key, ""), (guarded.read_key, "?format=csv"), ("the-write-key", "?format=csv")]
    answers = [guarded.client.get(path + query, headers=bearer(key)) for key, query in asked]
    assert [answer.status_code for answer in answers] == [404, 403, 404]


def test_a_route_that_would_skip_the_key_check_stops_the_server_from_starting(sqlite_url, monkeypatch):
    router = APIRouter()
    router.get("/unguarded")(lambda: None)
    monkeypatch.setattr("app.main.FEATURES", [*FEATURES, SimpleNamespace(router=router)])
    with pytest.raises(TypeError, match="/unguarded"):
        create_app(Settings(database_url=sqlite_url))


@pytest.mark.parametrize(("method", "path", "status"), [("GET", "/v1/models/", 404), ("PUT", "/docs", 405)])
def test_only_a_keys_holder_is_told_which_routes_exist(guarded, method, path, status):
    assert guarded.client.request(method, path).status_code == 401
    assert guarded.client.request(method, path, headers=bearer(guarded.read_key)).status_code == status


def test_a_missing_key_is_refused_before_the_body_is_sent(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port), timeout=20) as connection:
        connection.sendall(
            b"POST /v1/matrices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n"
        )
        answer = connection.recv(4096)
    assert answer.startswith(b"HTTP/1.1 401") and b"www-authenticate: Bearer" in answer


def test_with_a_key_a_proxy_may_stand_in_front(guarded):
    forwarded = {"Host": "a2bas.example", "X-Forwarded-For": "192.0.2.1", "Origin": "https://a2bas.example"}
    assert guarded.client.get("/v1/models", headers=forwarded | bearer(guarded.read_key)).status_code == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "a2bas.example"},
        {"Host": "localhost.a2bas.example"},
        {"Host": "127.0.0.1.a2bas.example:8000"},
        {"Origin": "https://a2bas.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"X-Forwarded-For": "192.0.2.1"},
        {"Forwarded": "for=192.0.2.1"},
        {"X-Forwarded-Prefix": "/reco"},
        {"X-Forwarded-Port": "443"},
        {"X_Forwarded_For": "192.0.2.1"},
        {"X-Original-URI": "/reco/v1/models"},
        {"Via": "1.1 proxy"},
        {"X-Real-IP": "192.0.2.1"},
        {"True-Client-IP": "192.0.2.1"},
        {"CF-Connecting-IP": "192.0.2.1"},
        {"X-Envoy-External-Address": "192.0.2.1"},
    ],
    ids=str,
)
def test_with_no_keys_a_foreign_request_is_refused(sqlite_client, headers):
    refused = sqlite_client.get("/v1/models", headers=headers)
    assert (refused.status_code, refused.json()["code"]) == (403, "foreign_request")


@pytest.mark.release
def test_nginx_reaches_a_server_only_with_a_key(sqlite_server, guarded):
    for server, statuses in (sqlite_server, [403, 403]), (guarded, [401, 200]):
        bare = f"location /bare/ {{ proxy_pass {server.url}/; }}"
        with nginx(documented_location(server.url) + bare) as url, httpx.Client(trust_env=False) as client:
            for prefix in ("reco", "bare"):
                path, keys = f"{url}/{prefix}/v1/models", (None, guarded.read_key)
                assert [client.get(path, headers=bearer(key)).status_code for key in keys] == statuses


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:8000", "127.0.0.1:8000", "[::1]:8000"])
def test_with_no_keys_the_server_answers_its_own_pages(sqlite_client, host):
    assert (
        sqlite_client.get("/v1/models", headers={"Host": host, "Origin": f"http://{host}"}).status_code == 200
    )


def test_making_a_key_closes_a_running_server_and_revoking_it_does_not_open_it(database_url, start_app):
    server = start_app(database_url, job_workers=0)

    def status(key=None):
        return server.client.get("/v1/models", headers=bearer(key)).status_code

    assert status() == 200
    made = create_key(database_url, "read")
    wait_until(lambda: status() == 401, 10)
    assert status(made["key"]) == 200
    assert run_a2bas("keys", "revoke", made["id"], database_url=database_url).returncode == 0
    wait_until(lambda: status(made["key"]) == 401, 10)
    assert status() == 401
    assert re.search(
        rf"{made['id']} +read +revoked", run_a2bas("keys", "list", database_url=database_url).stdout
    )
    with server.database.read() as connection:
        assert made["key"][-32:] not in str(connection.exec_driver_sql("SELECT * FROM api_keys").all())


def test_a_public_address_is_never_open_and_gets_one_first_key(database, capsys):
    keyring = Keyring(database, Settings(api_key=None), loopback=False)
    keyring.refresh()
    assert keyring.required
    _make_first_key(database)
    _make_first_key(database)
    (key,) = re.findall(r"a2bas_\w+", capsys.readouterr().err)
    keyring.refresh()
    assert keyring.role_of(key.encode()) == "write"


def test_a_server_on_every_address_prints_its_first_key(sqlite_url, start_server):
    server = start_server(sqlite_url, "--host", "0.0.0.0", "--job-workers", 0)
    (key,) = re.findall(r"a2bas_\w+", server.log())
    assert server.client.get("/v1/models").status_code == httpx.codes.UNAUTHORIZED
    assert server.client.get("/v1/models", headers=bearer(key)).status_code == 200
