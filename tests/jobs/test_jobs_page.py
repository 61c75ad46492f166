"""The commands in docs/jobs.md."""

from pathlib import Path

from tests.docs.shell_blocks import run_blocks
from tests.support.api import upload
from tests.support.jobs import ended


def test_every_job_that_the_page_starts_succeeds(start_server, sqlite_url, tmp_path):
    server = start_server(sqlite_url)
    upload(server.client, "ratings")
    run_blocks(Path(__file__).parents[2] / "docs/jobs.md", server.url, tmp_path)
    jobs = [ended(server.client, job) for job in server.client.get("/v1/jobs").json()["items"]]
    assert [job["kind"] for job in jobs] == ["compare", "evaluate", "update", "refine", *["train"] * 4]
    assert {job["state"] for job in jobs} == {"succeeded"}
