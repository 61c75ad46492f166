import re
import socket
import subprocess
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support.engine import tastes
from tests.support.processes import A2BAS, environment_for, run_a2bas

MOVIETWEETINGS = Path(__file__).parents[3] / "shared/data/movietweetings/ratings-100k.dat"


def errors_in(output):
    found = re.findall(r"^(baseline|PLFA, then A²BAS|PLFA)\D+?(\d+\.\d+) ", output, re.MULTILINE)
    return {name: float(rmse) for name, rmse in found}


def ndcgs_in(output):
    return map(float, re.findall(r"^the (?:most popular|ranker's) +(\S+)", output, re.MULTILINE))


def test_the_demo_runs_the_main_job_and_keeps_serving_until_told_to_stop(tmp_path):
    (tmp_path / "app").mkdir()
    (tmp_path / "app/__init__.py").write_text("raise SystemExit('the wrong app')")
    # A user's own database and key are in the environment, and must play no part.
    environment = environment_for(f"sqlite:///{tmp_path}/mine.sqlite3", api_key="a-key-of-the-users-own")
    with subprocess.Popen(
        [*A2BAS, "demo", "--keep", "--port", "0"],
        env=environment | {"TMPDIR": str(tmp_path)},
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as demo:
        try:
            output = ""
            while "Ctrl-C" not in output:
                line = demo.stdout.readline()
                assert line, output
                output += line
            url = re.search(r"http://[\d.:]+", output)[0]
            row, column, value = re.search(r"for row (\S+)\n.*\n(\S+) +(\S+)", output).groups()
            query = {"row": row, "column": column}
            answer = httpx.get(f"{url}/v1/models/synthetic/predict", params=query, trust_env=False).json()
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.terminate()
    errors = errors_in(output)
    assert "compiles" in output
    assert errors["PLFA, then A²BAS"] <= errors["PLFA"] < 0.9 * errors["baseline"]
    popular, own = ndcgs_in(output)
    assert own > 1.3 * popular
    assert (answer["basis"], answer["value"]) == ("factors", pytest.approx(float(value), abs=1e-4))
    assert demo.returncode == 0
    _, alive = psutil.wait_procs(children, timeout=20)
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    assert [path.name for path in tmp_path.iterdir()] == ["app"]


@pytest.mark.release
def test_the_demo_copes_with_a_file_of_two_entries(tmp_path):
    (tmp_path / "tiny.csv").write_text("a,x,1\na,y,2\n")
    run = run_a2bas("demo", tmp_path / "tiny.csv")
    assert run.returncode == 0, run.stderr
    assert "too few entries" in run.stdout and "best columns for row a" in run.stdout


@pytest.mark.release
def test_the_demo_recommends_from_a_file_of_clicks(tmp_path):
    clicks = "".join(f"{row},{column}\n" for row, column, value in tastes() if value > 1)
    (tmp_path / "clicks.csv").write_text(f"user,item\n{clicks}")
    run = run_a2bas("demo", tmp_path / "clicks.csv")
    assert run.returncode == 0, run.stderr
    popular, own = ndcgs_in(run.stdout)
    assert own > 2 * popular and "best columns for row" in run.stdout and "RMSE" not in run.stdout


@pytest.mark.skipif(
    not MOVIETWEETINGS.exists(), reason="the MovieTweetings ratings are not beside the checkout"
)
@pytest.mark.release
def test_on_very_sparse_real_ratings_the_demo_keeps_up_with_the_baseline():
    run = run_a2bas("demo", MOVIETWEETINGS)
    assert run.returncode == 0, run.stderr
    errors = errors_in(run.stdout)
    assert errors["PLFA"] <= 1.005 * errors["baseline"]


def test_a_port_in_use_is_named(a2bas):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Port {port} cannot be used" in a2bas("demo", "--port", port, expect=1).err
