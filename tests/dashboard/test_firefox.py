"""One journey in Firefox."""

import shutil

import pytest

from tests.dashboard.firefox import running_firefox
from tests.dashboard.steps import as_csv
from tests.support.api import synthetic_entries

PICKER = "//input[@type = 'file']"


@pytest.fixture
def firefox(tmp_path_factory):
    if (program := shutil.which("firefox-esr")) is None:
        pytest.skip("there is no firefox-esr on PATH")
    with running_firefox(program, tmp_path_factory.mktemp("firefox")) as browser:
        yield browser


@pytest.mark.release
def test_a_refused_file_is_corrected_trained_on_and_asked(firefox, sqlite_server, name, tmp_path):
    file, entries = tmp_path / f"{name}.csv", synthetic_entries(40, 40, 0.5)
    file.write_text(as_csv([*entries, ["r1", "new", "four"]]))
    firefox.ask("Navigate", url=sqlite_server.url)
    firefox.type(PICKER, file)
    assert "four" in firefox.text("//*[@role = 'alert']")
    file.write_text(as_csv([*entries, ["r1", "new", 4.123456]]))
    firefox.type("//input[@name = 'missing']", "99")
    firefox.click("button", "Upload it again")
    firefox.find("//strong[. = 'Choose the file again']")
    firefox.type(PICKER, file)
    assert firefox.text("//dt[. = 'Entries']/../dd") == str(len(entries) + 1)

    firefox.click("label", "Try several recipes and keep the best, which takes longer")
    firefox.click("button", "Train")
    firefox.find("//span[. = 'succeeded']")
    assert "Refinement began" in firefox.text("//section[.//h2 = 'Learning curve']")
    firefox.click("a", "Try the model")
    firefox.click("button", "Recommend")
    row = firefox.ask("GetElementProperty", id=firefox.find("//input[@name = 'row']"), name="value")
    items = sqlite_server.client.post(f"/v1/models/{name}/recommend", json={"row": row}).json()["items"]
    assert firefox.text("//table[@aria-label = 'Recommendations']//tr[10]//strong") == items[9]["id"]
