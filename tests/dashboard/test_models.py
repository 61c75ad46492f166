"""A model's page in real Chromium: its lists and its map, and what it keeps while the model changes."""

import re

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import (
    NEXT_POLL_MS,
    QUICK,
    downloaded,
    fits_a_phone,
    press,
    region,
    rows_of,
    shows,
    stop_clock,
)
from tests.support.api import train, upload
from tests.support.engine import tastes

RATINGS = tastes(80)
FILMS = {
    f"g{group}-{n}": {
        "title": f"{['Voyage', 'Heist', 'Wedding', 'Ghost'][group]} {n}, The",
        "genres": [["Comedy"], ["Crime"], ["Comedy", "Crime"], ["Comedy", "Horror"]][group],
        "studio": ["Smith, Jones & Co", "Acme", "Apex"][n % 3],
    }
    for group in range(4)
    for n in range(15)
}
RANKING = {
    "algorithm": "ials",
    "options": {"regularization": 0.5, "confidence": 4, "discount": 0, "factors": 4},
}


@pytest.fixture(scope="module")
def films(sqlite_client):
    upload(sqlite_client, "films", RATINGS)
    sqlite_client.put("/v1/matrices/films/attributes/columns", json=FILMS).raise_for_status()
    train(sqlite_client, "films", regularization=0.05, max_epochs=20, ranking=RANKING)
    return "films"


def condition(page, attribute, label):
    return page.get_by_role("group", name=attribute, exact=True).get_by_label(label)


def test_lists_take_titles_histories_and_filters_and_outlast_back(visit, films, sqlite_client):
    def lists(**body):
        items = sqlite_client.post(f"/v1/models/{films}/recommend", json=body).json()["items"]
        assert items
        titles = [FILMS[item["id"]]["title"] for item in items]
        expect(rows_of(page, "Recommendations").locator("strong")).to_have_text(titles)

    page = visit(f"/#/models/{films}")
    page.get_by_label("For the row").fill("r1")
    page.get_by_label("Best is").select_option("highest")
    page.get_by_label("Also list what it has already").check()
    press(page, "Recommend")
    lists(row="r1", by="value", exclude_known=False)
    cited = rows_of(page, "Recommendations").locator("p bdi").all_inner_texts()
    liked = {FILMS[column]["title"] for row, column, value in RATINGS if row == "r1" and value > 1}
    assert cited and set(cited) <= liked

    page.get_by_label("List", exact=True).select_option("Columns for a visitor")
    page.get_by_label("Best is").select_option("")
    page.get_by_label("Also list what it has already").uncheck()
    page.get_by_label("Has just chosen").fill("the wedding 1; g2-2; Heist 3, The = 1")
    page.get_by_text("Filters").click()
    condition(page, "genres", "All of").fill("comedy, CRIME")
    condition(page, "studio", "None of").fill("smith, jones & co")
    condition(page, "studio", "Most of each").fill("2")
    press(page, "Recommend")
    where = {"genres": {"all": ["Comedy", "Crime"]}, "studio": {"not": "Smith, Jones & Co"}}
    body = {"history": ["g2-1", "g2-2"], "known": {"g1-3": 1}, "where": where, "max_per": {"studio": 2}}
    lists(**body)
    shows(page, "Also matching: Wedding 1")
    page.get_by_role("link", name="Jobs", exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Jobs")
    page.go_back()
    lists(**body)
    expect(condition(page, "genres", "All of")).to_be_visible()

    page.get_by_label("Column", exact=True).fill("ghost 7")
    press(page, "Predict")
    expect(page.locator(".answer")).to_contain_text("Ghost 7, The (id g3-7)")

    press(page, "Draw the map")
    expect(page.locator(".spot")).to_have_count(len(FILMS))
    expect(page.locator(".legend")).to_have_text("ComedyCrimeHorror")
    expect(page.locator(".spot.hue-2")).to_have_count(15)
    factors = [line.split(",") for line in downloaded(page, "Factors of columns (.csv)").split()[1:]]
    page.get_by_role("img", name="Map on the first two factors").press("End")
    rightmost = FILMS[max(factors, key=lambda line: float(line[3]))[0]]["title"]
    expect(region(page, "Map").locator("figcaption")).to_contain_text(rightmost)
    fits_a_phone(page)


def test_the_page_keeps_up_with_a_model_and_keeps_what_was_typed(visit, model, sqlite_client):
    def put(path, **body):
        sqlite_client.put(f"/v1/{path}", json=body).raise_for_status()

    def catalogue(**fields):
        lines = {f"c{n}": {name: levels[n % 2] for name, levels in fields.items()} for n in range(30)}
        put(f"matrices/{model}/attributes/columns", **lines)

    page = visit(f"/#/models/{model}", before=stop_clock, refusals=[422])
    page.get_by_label("For the row").fill("r7")
    press(page, "Recommend")
    shows(page, "For r7, from version 1")
    page.get_by_label("Update after so many entries").fill("5000")
    page.get_by_label("Column", exact=True).fill("c1")

    train(sqlite_client, model, promote=True, **QUICK)
    put(f"models/{model}/live", version=2, pinned=True)
    put(f"models/{model}/follow", entries=True)
    catalogue(brand=["Acme", "Apex"])
    page.clock.run_for(NEXT_POLL_MS)
    shows(page, "For r7, from version 2")
    expect(rows_of(page, "Recommendations").first).to_contain_text(re.compile("Acme|Apex"))
    page.keyboard.type("2")
    expect(page.get_by_label("Column", exact=True)).to_have_value("c12")
    expect(region(page, "Follow the matrix")).to_contain_text("while version 2 is pinned")
    expect(page.get_by_label("Count new entries")).to_be_checked()

    # The page hears of neither change before it is used.
    put(f"models/{model}/follow", entries=True, update_after={"seconds": 100_000})
    press(page, "Save")
    shows(page, "updates itself after 5,000 entries or")
    follow = sqlite_client.get(f"/v1/models/{model}").json()["follow"]
    assert follow == {"entries": True, "update_after": {"entries": 5000, "seconds": 100_000}}
    catalogue(colour=["light blue", "dark blue"])
    press(page, "Recommend")
    expect(rows_of(page, "Recommendations").first).to_contain_text("blue")
    page.get_by_text("Filters").click()
    expect(condition(page, "colour", "Any of")).to_be_visible()
