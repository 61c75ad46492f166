"""How kernels are compiled and where the machine code is kept.

numba's cache goes stale when a callee in another file changes, and raises when no folder is writable. So
the cache lives in a folder named for the sources of all kernels, under the first root that can be written.
numba also trusts its files: a damaged one would fail every job, or run as it is. So each has a checksum.
"""

import hashlib
import io
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
import xxhash
from numba.core.caching import IndexDataCacheFile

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


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends in its checksum. One that fails it counts as missing, and is written again."""

    def save(self, key: Any, data: Any) -> None:
        # numba would take the first free number, which another process may be giving to another signature.
        name = self._data_name(xxhash.xxh3_64_intdigest(repr(key).encode()))
        with suppress(OSError):  # On a full disk, the kernel works all the same.
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})

    def _load_index(self) -> dict[Any, str]:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + xxhash.xxh3_64_digest(content.getvalue()))


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return xxhash.xxh3_64_digest(content[:-8]) == content[-8:]


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a function that Python calls. No fastmath: it may drop the checks for NaN."""
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = CACHE_FOLDER or previous
    try:
        compiled: Any = numba.njit(nogil=True, cache=CACHE_FOLDER is not None, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = previous
    # numba has no public way to choose how its files are read. With no cache, or no JIT, there are none.
    with suppress(AttributeError):
        compiled._cache._cache_file.__class__ = _CheckedFiles
    return compiled


def inline(function: Callable[..., Any]) -> Kernel:
    """Compile a part of a kernel. It allocates nothing, so it needs no reference counts."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)
