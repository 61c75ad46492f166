"""A private folder for each file on its way in or out, which outlives neither the request nor a crash."""

import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from anyio import CancelScope, to_thread
from fastapi.responses import StreamingResponse
from filelock import FileLock

from app.settings import Settings

# Not the first release's "a2bas-transfer-": it locks differently, so each would clear the other's folders.
PREFIX = "a2bas-scratch-"
# A folder is locked just after it is made, so a young one may be in use though it is not locked.
GRACE_SECONDS = 2
LOCK_FILE = "in-use.lock"
READ_BYTES = 1024**2


@asynccontextmanager
async def scratch_folder(settings: Settings) -> AsyncIterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=settings.temp_dir))
    in_use = FileLock(folder / LOCK_FILE, timeout=0)
    try:
        with suppress(OSError, NotImplementedError):  # Some network file systems have no locks.
            in_use.acquire()
        yield folder
    finally:
        in_use.release()
        with CancelScope(shield=True):
            await to_thread.run_sync(shutil.rmtree, folder, True)


def clear_abandoned(settings: Settings) -> None:
    """Delete the folders of servers that were killed. A process's locks end with it."""
    for folder in Path(settings.temp_dir or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError, NotImplementedError):
            if not folder.is_symlink() and time.time() - folder.stat().st_mtime > GRACE_SECONDS:
                with FileLock(folder / LOCK_FILE, timeout=0):
                    pass
                shutil.rmtree(folder)


def send_file(path: Path, media_type: str, filename: str, headers: dict[str, str]) -> StreamingResponse:
    """The file is opened now, so that its folder can go before the answer has been sent."""
    headers = headers | {
        "Content-Length": str(path.stat().st_size),
        "Content-Disposition": f'attachment; filename="{filename}"',
    }
    return StreamingResponse(_pieces(path.open("rb")), media_type=media_type, headers=headers)


def _pieces(file: BinaryIO) -> Iterator[bytes]:
    with file:
        while piece := file.read(READ_BYTES):
            yield piece
