"""Rankers and interactions in real Chromium."""

from playwright.sync_api import expect

from tests.dashboard.steps import press, train_quickly
from tests.support.api import finish, upload
from tests.support.engine import tastes


def test_a_ranker_is_trained_scored_and_tried_on_ratings_and_on_clicks(visit, job_ends, name, sqlite_client):
    upload(sqlite_client, f"{name}-rated", tastes())
    upload(sqlite_client, f"{name}-clicked", [entry[:2] for entry in tastes() if entry[2] > 1])
    upload(sqlite_client, name, tastes(seed=1))
    page = visit()
    for model, has_values in (f"{name}-rated", True), (f"{name}-clicked", False):
        page.goto(f"/#/matrices/{model}")
        expect(page.get_by_role("heading", level=1)).to_have_text(model)
        page.get_by_role("radio", name="Recommendations").check()
        page.get_by_text("More options").click()
        page.get_by_label("Ranker").select_option("ease")
        expect(page.get_by_label("Then refine with")).to_have_count(int(has_values))
        train_quickly(page) if has_values else press(page, "Train")
        job_ends(page)
        ranking = sqlite_client.get(f"/v1/jobs/{page.url.rsplit('/')[-1]}").json()["result"]["ranking"]
        figures = f"{ranking['test']['ndcg']:.4f}popular list {ranking['popular']['test']['ndcg']:.4f}"
        expect(page.locator(".stats")).to_contain_text(figures)

        page.get_by_role("link", name="Try the model").click()
        press(page, "Recommend")
        expect(page.locator(".stats")).to_contain_text(figures)
        titles = ["#", "Column", "Score", *["Estimate"] * has_values]
        expect(page.get_by_role("table", name="Recommendations").locator("th")).to_have_text(titles)
        for button in "Predict", "Refine", "Completed table (.csv)":
            expect(page.get_by_role("button", name=button)).to_have_count(int(has_values))

        # EASE has no factors, so only a model of values can tell which rows are alike.
        expect(page.get_by_role("option", name="Rows like a row")).to_have_count(int(has_values))
        expect(page.get_by_role("button", name="Draw the map")).to_have_count(int(has_values))
        page.get_by_label("List", exact=True).select_option(
            "Rows like a row" if has_values else "Columns like a column"
        )
        press(page, "Recommend")
        expect(page.get_by_role("table", name="Recommendations")).to_contain_text("Likeness")

        recipes = [{"name": "plain"}, {"ranking": {"algorithm": "ease"}}]
        for path, body, text in (
            (f"models/{model}/evaluate", {"matrix": name}, "popular list 0."),
            (f"matrices/{model}/compare", {"seeds": 1, "recipes": recipes}, "Popular NDCG"),
        ):
            job = finish(sqlite_client, sqlite_client.post(f"/v1/{path}", json=body))
            page.goto(f"/#/jobs/{job['id']}")
            expect(page.get_by_role("main")).to_contain_text(text)
            assert ("RMSE" in page.get_by_role("main").inner_text()) == has_values
