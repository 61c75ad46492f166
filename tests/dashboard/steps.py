"""What a user does on a page."""

from playwright.sync_api import expect

from tests.support.api import synthetic_entries

QUICK = {"regularization": 0.05, "max_epochs": 3}
NEXT_POLL_MS = 2100
PHONE = {"width": 360, "height": 700}


def as_csv(entries=None):
    return "".join(",".join(map(str, entry)) + "\n" for entry in entries or synthetic_entries())


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def choose(page, button, file):
    """`file` is a path, or a name and its text."""
    if isinstance(file, tuple):
        file = {"name": file[0], "mimeType": "text/csv", "buffer": file[1].encode()}
    with page.expect_file_chooser() as chooser:
        press(page, button)
    chooser.value.set_files(file)


def choose_file(page, name, content):
    choose(page, "Choose a file", (name, content))


def drop(within, **files):
    zone = within.locator(".drop")
    dropped = zone.page.evaluate_handle(
        """files => {
            const transfer = new DataTransfer();
            for (const [name, text] of Object.entries(files))
                transfer.items.add(new File([text], `${name}.csv`));
            return transfer;
        }""",
        files,
    )
    zone.dispatch_event("drop", {"dataTransfer": dropped})


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def rows_of(page, table):
    return page.get_by_role("table", name=table, exact=True).locator("tbody tr")


def shows(page, text):
    expect(page.get_by_role("main")).to_contain_text(text)


def train_quickly(page):
    page.get_by_label("Try several recipes").uncheck()
    press(page, "Train")


def job_on(page, client):
    page.wait_for_url("**/#/jobs/*")
    return client.get(f"/v1/jobs/{page.url.rsplit('/')[-1]}").json()


def changed(page, pattern, change):
    """Let `change` alter the service's real answers on a route."""

    def answer(route):
        body = route.fetch().json()
        route.fulfill(json=change(body) or body)

    page.route(pattern, answer)


def stop_clock(page):
    page.clock.install(time=0)
    page.clock.pause_at(3600)


def downloaded(page, button):
    with page.expect_download() as download:
        press(page, button)
    return download.value.path().read_text()


def has_entries(page, count):
    expect(page.locator(".stats")).to_contain_text(f"Entries{count}Known")


def fits_a_phone(page):
    """Wait until neither the page nor a table is wider than its room."""
    page.set_viewport_size(PHONE)
    boxes = "[document.documentElement, ...document.querySelectorAll('.table')]"
    page.wait_for_function(f"() => {boxes}.every(box => box.scrollWidth <= box.clientWidth)")
