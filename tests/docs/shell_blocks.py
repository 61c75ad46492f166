"""Run the shell examples of a docs page against a real server, as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"^(<!-- not run -->\n+)?```sh\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DEFAULT_ADDRESS = re.compile(r"(http://)?(127\.0\.0\.1|localhost):8000")
# A reader sees an error in curl's output; a script only notices one through the exit code.
PRELUDE = 'set -euo pipefail\ncurl() { command curl --fail-with-body --no-progress-meter "$@"; }\n'


def section(text, heading):
    match = re.search(rf"^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)
    assert match, f"there is no heading '## {heading}'"
    return match[1]


def run_blocks(page, url, cwd, heading=None):
    """Run the ```sh blocks of a page, or of one section, in one shell, and return what they print.

    A block that follows the line `<!-- not run -->` is left out.
    """
    text = Path(page).read_text(encoding="utf-8")
    if heading:
        text = section(text, heading)
    blocks = [code for skipped, code in BLOCK.findall(text) if not skipped]
    assert blocks, f"{page} has no shell blocks to run"
    url = str(url).rstrip("/")
    script = PRELUDE + "set -x\n" + DEFAULT_ADDRESS.sub(url, "\n".join(blocks))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-c", script],
        cwd=cwd,
        env=os.environ | {"PATH": path, "A2BAS_URL": url},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{page} failed:\n{done.stderr[-3000:]}\n{done.stdout[-2000:]}"
    return done.stdout
