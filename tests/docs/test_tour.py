import json
from pathlib import Path

import pytest

from tests.docs.shell_blocks import run_blocks

ROOT = Path(__file__).parents[2]
HEADING = "A tour with curl"


def answers_in(output):
    decoder = json.JSONDecoder()
    while output := output.lstrip():
        answer, end = decoder.raw_decode(output)
        yield answer
        output = output[end:]


def test_the_tour_with_curl_does_what_it_says(start_app, sqlite_url, tmp_path):
    page = ROOT / "README.md"
    url = start_app(sqlite_url).url
    output = run_blocks(page, url, tmp_path, HEADING)
    matrix, result, one, many, best = answers_in(output)
    assert (matrix["rows"], matrix["columns"]) == (200, 50)
    assert result["metrics"]["test"]["rmse"] < result["baseline"]["test"]["rmse"] / 2
    # The file's formula gives 2.27 for this pair.
    assert one["lower"] < one["value"] == pytest.approx(2.27, abs=0.4)
    assert many["values"][0] == pytest.approx(one["value"])
    # The file's people pick their films at random, so no ranker beats the lists by value.
    assert (best["basis"], len(best["items"]), result["ranking"]) == ("factors", 3, None)
    assert best["items"][0]["value"] > 3.8
