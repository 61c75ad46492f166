"""How kernels are compiled and where the machine code is kept.

numba's cache goes stale when a callee in another file changes, and raises when no folder is writable. So
the cache lives in a folder named for the sources of all kernels, under the first root that can be written.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs

Kernel = Callable[..., Any]
Array = np.ndarray


def _cache_folder() -> str | None:
    here = Path(__file__).parent
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(here.glob("*.py"))))
    roots = [os.environ.get("NUMBA_CACHE_DIR"), here / "__pycache__", platformdirs.user_cache_path("a2bas")]
    for root in filter(None, roots):
        folder = Path(root) / f"kernels-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


CACHE_FOLDER = _cache_folder()


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a function that Python calls. No fastmath: it may drop the checks for NaN."""
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = CACHE_FOLDER or previous
    try:
        return numba.njit(nogil=True, cache=CACHE_FOLDER is not None, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = previous


def inline(function: Callable[..., Any]) -> Kernel:
    """Compile a part of a kernel. It allocates nothing, so it needs no reference counts."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)
