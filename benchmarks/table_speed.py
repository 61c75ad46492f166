"""`a2bas complete` on a large synthetic table, from file to file, against IterativeImputer on the array."""

import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.report import seconds, table
from benchmarks.service import Service, service
from benchmarks.tables import IterativeImputer, by_imputer, errors, hide

LINES, FIELDS, RANK = 100_000, 50, 8


def synthetic_table(lines: int) -> pd.DataFrame:
    """Linear and Gaussian, which is what IterativeImputer assumes, with a unit for each field."""
    random = np.random.default_rng(0)
    loadings, units = random.normal(size=(RANK, FIELDS)), 10 ** random.uniform(0, 2, FIELDS)
    values = random.normal(size=(lines, RANK)) @ loadings + random.normal(size=(lines, FIELDS))
    return pd.DataFrame((values * units).round(2)).add_prefix("x")


def complete(server: Service, given: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    with TemporaryDirectory() as folder:
        path, output = Path(folder, "table.csv"), Path(folder, "filled.csv")
        given.to_csv(path, index=False)
        server.settle()
        command = [sys.executable, "-m", "app", "complete", str(path), "-o", str(output)]
        command += ["--url", str(server.client.base_url)]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True)), pd.read_csv(output)


def run(arguments: Namespace) -> None:
    lines = []
    with service(arguments.threads) as server:
        for count in (LINES // 10, LINES, 10 * LINES):
            given = hide(truth := synthetic_table(count), 0)
            took, filled = complete(server, given)
            lines.append(["a2bas complete", f"{count:,}", f"{took:.1f}", errors(truth, given, filled)[0]])
    given = hide(truth := synthetic_table(LINES), 0)
    began, filled = time.perf_counter(), by_imputer(IterativeImputer(), given)
    lines.append(
        [
            "IterativeImputer",
            f"{LINES:,}",
            f"{time.perf_counter() - began:.1f}",
            errors(truth, given, filled)[0],
        ]
    )
    table(f"{FIELDS} fields, with 15% hidden", ["method", "lines", "seconds", "RMSE in deviations"], lines)
