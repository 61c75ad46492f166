"""Lost answers, outages, refusals and Ctrl-C."""

import io
import pickle
import socket
import sys
import types

import httpx
import pytest

from app.client import Client, JobFailed, Refused, ServiceWarning, Unavailable, UsageError
from app.client.progress import meter
from tests.support.api import synthetic_entries
from tests.support.jobs import ENDLESS
from tests.support.nginx import nginx


def passing(send):
    return send()


def answer_lost(send):
    send().read()
    raise httpx.ReadError("lost")


def cut_short(send):
    response = send()
    content = response.read()

    def pieces():
        yield content * (2**20 // len(content) + 1)
        raise httpx.ReadError("cut")

    return httpx.Response(200, content=pieces())


def down(send):
    raise httpx.ConnectError("refused")


def bad_gateway(send):
    return httpx.Response(502, text="<h1>Bad Gateway</h1>")


def ctrl_c(send):
    send().read()
    raise KeyboardInterrupt


def test_a_write_whose_answer_is_lost_happens_once(api, wire, name):
    wire.faults = [answer_lost, down, bad_gateway]
    api.upload(name, [("a", "x"), ("b", "x")])
    wire.faults = [answer_lost]
    assert api.append(name, io.StringIO("a,x\n"))["revision"] == 2
    wire.faults = [answer_lost]
    api.add_events(name, [("a", "x")])
    for _ in range(2):
        api.append(name, [("a", "x")], idempotency_key=name)
    wire.faults = [cut_short]
    assert api.entries(name).to_numpy().tolist() == [["a", "x", 4], ["b", "x", 1]]


def test_a_write_with_no_key_is_repeated_only_if_it_never_left(api, wire, name):
    api.upload(name, [("a", "x", 1), ("b", "x", 2)])
    wire.faults = [answer_lost]
    with pytest.raises(Unavailable, match="may have been made"):
        api.revert(name, 1)
    wire.faults = [down]
    assert api.revert(name, 1)["revision"] == 3


def test_retries_end_and_a_wrong_address_gets_none(api, wire):
    wire.faults = [down] * 20
    with pytest.raises(Unavailable) as caught:
        api.models()
    assert (caught.value.code, len(wire.requests)) == ("unreachable", 1)
    wire.faults = [bad_gateway] * 20
    with pytest.raises(Unavailable):
        api.models()
    assert len(wire.requests) == 2 + api.retries


def test_a_service_that_never_answers_is_given_up_and_a_write_is_not_sent_again(wire, monkeypatch):
    for timeout in ("TIMEOUT", "LONG_TIMEOUT"):
        monkeypatch.setattr(f"app.client.connection.{timeout}", httpx.Timeout(0.2, connect=10))
    with socket.create_server(("127.0.0.1", 0)) as mute:
        api = Client(f"127.0.0.1:{mute.getsockname()[1]}", "", progress=False, transport=wire)
        for call, is_write in (
            (api.models, False),
            (lambda: api.add_events("m", [("a", "x")]), True),
            (lambda: api.upload("m", b"a,x,1\n"), True),
            (lambda: api.revert("m", 1), True),
        ):
            with pytest.raises(Unavailable) as caught:
                call()
            assert (caught.value.code, "may have been made" in caught.value.detail) == ("timed_out", is_write)
    assert len(wire.requests) == 4


def test_work_on_a_whole_file_is_waited_for_longer_unless_a_timeout_is_given(api, wire, name, sqlite_server):
    def waits():
        return wire.requests[-1].extensions["timeout"]["read"]

    for call, seconds in (
        (lambda: api.upload(name, [("a", "x", 1), ("b", "x", 2)]), 3600),
        (lambda: api.entries(name), 3600),
        (lambda: api.remove(name, whole_rows=["a"]), 3600),
        (lambda: api.matrix(name), 120),
    ):
        call()
        assert waits() == seconds
    for given in (30, None):
        Client(sqlite_server.url, "", progress=False, transport=wire, timeout=given).entries(name)
        assert waits() == given


def test_a_proxys_redirect_and_its_limit_are_reported_as_such(sqlite_server, name):
    locations = f"""
        location ~ ^/old(.*) {{ return 308 /new$1; }}
        location /small/ {{ proxy_pass {sqlite_server.url}/; client_max_body_size 1k; }}
    """
    with nginx(locations) as url:
        with pytest.raises(Refused) as caught:
            Client(f"{url}/old", "", progress=False).upload(name, b"a,x,1\n")
        assert (caught.value.status, caught.value.code) == (308, "redirected")
        assert f"to {url}/new." in caught.value.detail
        with pytest.raises(Refused, match=r"proxy.*client_max_body_size") as caught:
            Client(f"{url}/small", "", progress=False).upload(name, b"a,x,1\n" * 5_000_000)
        assert (caught.value.status, caught.value.code) == (413, "proxy_limit_exceeded")


def test_a_job_is_waited_for_through_an_outage_and_ctrl_c_cancels_it(api, wire, name, monkeypatch):
    monkeypatch.setattr("app.client.jobs.POLL_SECONDS", 0.02)
    api.upload(name, synthetic_entries())
    stages = []
    api.progress = lambda stage, fraction, remark: stages.append(stage)
    wire.faults = [answer_lost, passing, *[down] * 8, bad_gateway]
    assert api.train(name, regularization=0.05, max_epochs=2)["version"] == 1
    assert "waiting for the service" in stages
    for wire.faults in ([ctrl_c], [passing, ctrl_c]):
        with pytest.raises(KeyboardInterrupt, match="cancel"):
            api.train(name, **ENDLESS)
    jobs = api.jobs(model=name)
    assert [job["state"] for job in jobs] == ["cancelled", "cancelled", "succeeded"]
    with pytest.raises(JobFailed) as caught:
        api.wait(jobs[0])
    assert (caught.value.code, caught.value.job["id"]) == ("cancelled", jobs[0]["id"])
    assert list(api._pages("GET /v1/jobs", model=name, limit=2)) == jobs


def test_errors_and_warnings_carry_the_services_code(sqlite_server, name, monkeypatch):
    monkeypatch.setenv("A2BAS_URL", sqlite_server.url)
    with Client(progress=False) as api:
        with pytest.raises(Refused, match=r"ine 3.*four.*\[bad_value\]") as caught:
            api.upload(name, b"a,x,1\nb,x,2\nc,x,four\n")
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (copy.status, copy.code, copy.line) == (422, "bad_value", 3)
        with pytest.warns(ServiceWarning) as record:
            api.upload(name, b"a,x,1\nb,x,2\nb,x,3\n")
        assert (record[0].message.code, record[0].filename) == ("duplicates", __file__)
        with pytest.raises(Refused, match="invalid_request"):
            api.delete_matrix(f"{name}/revisions/1")
        for wrong in (lambda: api.upload(name, 7), lambda: api.predict(name, [1, None], [1, 2])):
            with pytest.raises(UsageError):
                wrong()


def test_a_notebook_gets_one_line_that_is_drawn_over(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with meter() as show:
        show("plfa", 0.5, "step \x1b3")
    out, err = capsys.readouterr()
    assert out.startswith("\r" + "━" * 12 + "─") and "plfa  50%  step \\x1b3" in out
    assert "\n" not in out and out.endswith(" \r") and err == ""
