"""Run the Python examples of a docs page as where the client is installed with pandas alone."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.docs.shell_blocks import DEFAULT_ADDRESS

BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PRELUDE = "import sys; sys.modules.update(dict.fromkeys(['app', 'core', 'pyarrow', 'scipy', 'rich']))\n"


def run_python(page, url, cwd, checks=""):
    """What they print. A warning is an error."""
    (cwd / "a2bas_client").symlink_to(Path(__file__).parents[2] / "app/client")
    code = DEFAULT_ADDRESS.sub(url, "".join(BLOCK.findall(page.read_text(encoding="utf-8"))))
    command = [sys.executable, "-W", "error", "-c", PRELUDE + code + checks]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | {"A2BAS_URL": url}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
