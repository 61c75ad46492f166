"""The main job, for .ci/check-wheel to run where the client is installed alone."""

import sys
from importlib.metadata import files
from importlib.util import find_spec
from math import cos, sin

from a2bas_client import Client

url, name = sys.argv[1:]
installed = [str(file) for file in files("a2bas-client")]
assert "a2bas_client/py.typed" in installed and all(file.startswith("a2bas_client") for file in installed)
assert not find_spec("numpy"), "The client brought more than httpx with it."

entries = [(u, f, round(3 + 2 * sin(u) * cos(f), 2)) for u in range(40) for f in range(30) if (7 * u + f) % 3]
with Client(url) as api:
    api.upload(name, entries)
    api.train(name, factors=2, regularization=0.01, refine={}, ranking={"algorithm": "ease"})
    rows, columns, values = zip(*entries, strict=True)
    errors = [abs(a - b) for a, b in zip(api.predict(name, rows, columns), values, strict=True)]
    assert sum(errors) / len(errors) < 0.3
    assert len(api.recommend(name, row=7, n=3)) == 3
print(f"The client works, from its {name}.")
