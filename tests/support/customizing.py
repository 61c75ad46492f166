"""Servers and workers on a machine that differs from this one."""

import os
import sys


def customized(environment, folder, code):
    """Python runs `code` first, in the process with this environment and in each of its children."""
    (folder / "sitecustomize.py").write_text(code)
    return environment | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
