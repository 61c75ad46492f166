"""Sending files in real Chromium: adding and replacing, refusals, and acting on advice."""

import os

from playwright.sync_api import expect

from tests.dashboard.steps import as_csv, changed, choose, choose_file, drop, press, region, rows_of, shows
from tests.support.api import synthetic_entries, upload

ENTRIES = synthetic_entries()
HELD = f"{len(ENTRIES)} entries"
BAD = "a,x,1\nb,x,2\nc,x,four\nd,y,3\n"


def with_a_bad_time(entries):
    times = ["soon" if n == 5 else f"2024-03-{n % 28 + 1:02}" for n in range(len(entries))]
    lines = ([*entry, time] for entry, time in zip(entries, times, strict=True))
    return as_csv([["user", "item", "rating", "date"], *lines])


def has_entries(page, count):
    expect(page.locator(".stats")).to_contain_text(f"Entries{count}Known")


def test_a_file_is_added_replaces_all_and_is_reverted_with_counts(visit, name, sqlite_client):
    upload(sqlite_client, name, ENTRIES)
    three = as_csv([[*ENTRIES[0][:2], 1], ["new", "c1", 2], ["new", "c2", 3]])
    page = visit()
    page.get_by_text("Name and reading options").click()
    page.get_by_label("Name", exact=True).fill(name)
    choose_file(page, "three.csv", three)
    expect(page.get_by_role("dialog")).to_contain_text(f"Its {HELD} stay")
    press(page, "Go ahead")
    shows(page, "2 new, and 1 overwritten")
    has_entries(page, len(ENTRIES) + 2)

    page.get_by_role("radio", name="Replace").check()
    for answer in "Cancel", "Replace":
        choose_file(page, "three.csv", three)
        expect(page.get_by_role("dialog")).to_contain_text(f"Replace all {len(ENTRIES) + 2} entries")
        press(page, answer)
    shows(page, f"had {len(ENTRIES) + 2} entries, and now has 3")
    expect(rows_of(page, "Revisions")).to_contain_text(["Replace3", "Added 2", "Upload"])

    press(rows_of(page, "Revisions").last, "Revert")
    expect(page.get_by_role("dialog")).to_contain_text(f"It has {HELD}, and the matrix now has 3")
    press(page.get_by_role("dialog"), "Revert")
    has_entries(page, len(ENTRIES))
    assert "replace" not in sqlite_client.post("/v1/matrices", params={"name": name}, content=three).text


def test_a_corrected_file_is_asked_for_again(visit, name, tmp_path):
    file = tmp_path / f"{name}.csv"
    file.write_text(BAD)
    page = visit(refusals=[422])
    choose(page, "Choose a file", file)
    shows(page, "four")
    file.write_text(BAD.replace("four", "fuor"))
    choose(page, "Upload it again", file)
    shows(page, "fuor")

    # With another option the same file would be worth sending, had it not changed.
    page.get_by_label("Missing", exact=True).fill("99")
    file.write_text(BAD.replace("four", "4"))
    os.utime(file, (1e9, 1e9))
    choose(page, "Upload it again", file)
    has_entries(page, 4)


def test_advice_is_taken_where_it_appears(visit, name, sqlite_client):
    page = visit(refusals=[422])
    choose_file(page, f"{name}.csv", with_a_bad_time(ENTRIES))
    shows(page, "Newest entry")
    press(page, "Read again with time_field=none")
    shows(page, "revision 2")
    has_entries(page, len(ENTRIES))
    expect(page.get_by_text("Newest entry")).to_have_count(0)

    # Of a file that was added, only that file is read again. After a reload it has to be asked for.
    name = upload(sqlite_client, f"{name}-more", ENTRIES)["name"]
    page.goto(f"/#/matrices/{name}")
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    added = ("more.csv", with_a_bad_time([[f"new{n}", f"c{n % 7}", n % 5 + 1] for n in range(40)]))
    choose(page, "Choose a file", added)
    has_entries(page, len(ENTRIES) + 40)
    page.reload()
    choose(page, "Read again with time_field=none", ("more.csv", added[1] + "new0,c9,four,\n"))
    shows(page, "four")
    assert sqlite_client.get(f"/v1/matrices/{name}").json()["entries"] == len(ENTRIES) + 40
    choose(page, "Upload it again", added)
    shows(page, f"now has {len(ENTRIES) + 40}")
    expect(page.get_by_text("Newest entry")).to_have_count(0)


def test_reading_again_keeps_the_options_given_before(visit, name, sqlite_client):
    content = with_a_bad_time([*ENTRIES, ["r1", "late", 2.345]]) + "r2,late,four,\n"
    options = {"name": name, "on_bad_line": "skip", "missing": "2.345"}
    assert sqlite_client.post("/v1/matrices", params=options, content=content).status_code == 201
    page = visit(f"/#/matrices/{name}")
    choose(page, "Read again with time_field=none", ("again.csv", content))
    press(page.get_by_role("dialog"), "Replace")
    shows(page, "revision 2")
    has_entries(page, len(ENTRIES))
    expect(page.get_by_text("Newest entry")).to_have_count(0)
    expect(region(page, "How it was read")).to_contain_text("Missing2.345")


def test_any_advice_becomes_its_alternatives_and_every_option_has_a_field(visit, sqlite_client):
    texts = {
        "Set `id_field=a b` or `id_field=none`.": [[["id_field", "a b"]], [["id_field", "none"]]],
        "Use `missing=9`, `missing=-1` and `header=true`.": [
            [["missing", "9"], ["missing", "-1"], ["header", "true"]]
        ],
        "Use `missing=9&missing=8`; see `duplicates`.": [[["missing", "9"], ["missing", "8"]]],
        'Train with `scale` set to "column".': [[["scale", "column"]]],
    }
    read = "async texts => texts.map((await import('./static/advice.js')).alternatives)"
    page = visit()
    assert page.evaluate(read, list(texts)) == list(texts.values())
    for option in sqlite_client.get("/openapi.json").json()["paths"]["/v1/matrices"]["post"]["parameters"]:
        if option["in"] == "query":
            expect(page.locator(f"form [name={option['name']}]").first).to_be_attached()


def test_every_dropped_file_is_sent_and_a_refusal_outlives_its_page(visit, name):
    waiting = []
    page = visit(refusals=[422])
    page.route("**/v1/matrices?name=*-bad", lambda route: waiting.append(route), times=1)
    drop(page, **{f"{name}-1": as_csv(), f"{name}-2": as_csv()})
    with page.expect_request("**/v1/matrices?name=*-bad"):
        drop(page, **{f"{name}-bad": BAD})
    for stored in f"{name}-1", f"{name}-2":
        expect(page.get_by_role("table", name="Matrices")).to_contain_text(stored)

    page.get_by_role("link", name="Jobs", exact=True).click()
    tray = page.get_by_role("complementary")
    expect(tray).to_contain_text(f"Sending {name}-bad.csv")
    waiting[0].continue_()
    expect(tray.get_by_role("alert")).to_contain_text("four")
    tray.get_by_role("link", name="Go to its page").click()
    page.get_by_label("On bad line").select_option("skip")
    press(page, "Upload it again")
    has_entries(page, 3)


def test_a_bad_name_and_a_file_over_the_limit_are_refused_in_plain_words(visit):
    page = visit(
        refusals=[422],
        before=lambda page: changed(page, "**/v1/limits", lambda limits: limits | {"max_upload_bytes": 100}),
    )
    page.get_by_text("Name and reading options").click()
    page.get_by_label("Name", exact=True).fill("My survey")
    choose_file(page, "survey.csv", "a,x,1\nb,x,2\n")
    expect(page.get_by_role("alert")).to_contain_text("a name has no spaces")
    choose_file(page, "survey.csv", as_csv())
    expect(page.get_by_role("alert")).to_contain_text("A2BAS_MAX_UPLOAD_BYTES is 100")
