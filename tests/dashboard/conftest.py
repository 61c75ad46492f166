import os
import re
import shutil
from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.api import synthetic_entries, train, upload

# The headless shell is preferred, since the full browser also renders its own window for every test.
CHROMIUMS = ["chromium-headless-shell", "chromium", "chromium-browser"]
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Long enough for a first job to compile its kernels on a busy machine.
PATIENCE_MS = 200_000


@pytest.fixture(scope="module")
def browser():
    """For a module, not the session: Playwright keeps an event loop running, which other tests would meet."""
    path = next(filter(None, map(shutil.which, CHROMIUMS)), None)
    if path is None:
        reason = "there is no chromium on PATH"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    expect.set_options(timeout=60_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=QUIET) as browser,
    ):
        yield browser


@contextmanager
def watched_page(browser, server, refusals, **options):
    """Any console error or outside request fails the test. Chromium logs each of `refusals` as one."""
    faults = []

    def on_console(message):
        expected = any(
            f"status of {one}" in message.text or f"net::{one}" in message.text for one in refusals
        )
        # A matrix's page asks for attributes, which most have none of.
        expected |= "status of 404" in message.text and "/attributes/" in message.location["url"]
        if message.type in ("error", "warning") and not expected:
            faults.append(f"{message.text} at {message.location['url']}")

    def on_outside_request(route):
        faults.append(f"outside request to {route.request.url}")
        route.abort()

    with browser.new_context(base_url=server.url, **options) as context:
        context.route(re.compile(f"^(?!{re.escape(server.url)}/)"), on_outside_request)
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("console", on_console)
        page.on("pageerror", lambda error: faults.append(str(error)))
        yield page
    assert faults == []


@pytest.fixture
def visit(browser, sqlite_server):
    with ExitStack() as stack:

        def open_page(path="/", server=sqlite_server, refusals=(), before=None, **options):
            page = stack.enter_context(watched_page(browser, server, refusals, **options))
            if before:
                before(page)
            page.goto(path)
            return page

        yield open_page


@pytest.fixture
def job_ends():
    def wait(page, state="succeeded"):
        badge = page.locator(".badge.succeeded, .badge.failed, .badge.cancelled")
        expect(badge).to_be_visible(timeout=PATIENCE_MS)
        expect(badge).to_have_text(state)

    return wait


@pytest.fixture
def model(sqlite_client, name):
    upload(sqlite_client, name, synthetic_entries(60, 30))
    train(sqlite_client, name, regularization=0.05, max_epochs=5)
    return name
