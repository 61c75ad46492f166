"""A private folder for each file on its way in or out, which outlives neither the request nor a crash."""

import shutil
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from anyio import CancelScope, to_thread
from fastapi.responses import StreamingResponse
from filelock import FileLock
from starlette.types import Receive, Scope, Send

from app.settings import Settings

PREFIX = "a2bas-scratch-"
# A folder is locked just after it is made, so a young one may be in use though it is not locked.
GRACE_SECONDS = 2
LOCK_FILE = "in-use.lock"
READ_BYTES = 1024**2


class _Folder:
    def __init__(self, parent: Path | None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=PREFIX, dir=parent))
        self._in_use = FileLock(self.path / LOCK_FILE, timeout=0)
        with suppress(OSError, NotImplementedError):  # Some network file systems have no locks.
            self._in_use.acquire()

    async def delete(self) -> None:
        self._in_use.release()
        with CancelScope(shield=True):
            await to_thread.run_sync(shutil.rmtree, self.path, True)


@asynccontextmanager
async def scratch_folder(settings: Settings) -> AsyncIterator[Path]:
    folder = _Folder(settings.temp_dir)
    try:
        yield folder.path
    finally:
        await folder.delete()


def clear_abandoned(settings: Settings) -> None:
    """Delete the folders of servers that were killed. A process's locks end with it."""
    for folder in Path(settings.temp_dir or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError, NotImplementedError):
            if not folder.is_symlink() and time.time() - folder.stat().st_mtime > GRACE_SECONDS:
                with FileLock(folder / LOCK_FILE, timeout=0):
                    pass
                shutil.rmtree(folder)


def send_file(path: Path, media_type: str, filename: str, headers: dict[str, str]) -> StreamingResponse:
    """Takes a file out of its scratch folder, so that the folder can go before the answer has been sent."""
    headers = headers | {
        "Content-Length": str(path.stat().st_size),
        "Content-Disposition": f'attachment; filename="{filename}"',
    }
    return _Download(path, media_type, headers)


class _Download(StreamingResponse):
    """However it ends, its file is closed and then deleted. Windows cannot delete one that is open."""

    def __init__(self, path: Path, media_type: str, headers: dict[str, str]) -> None:
        self._folder = _Folder(path.parent.parent)
        self._file = path.rename(self._folder.path / path.name).open("rb")
        super().__init__(iter(partial(self._file.read, READ_BYTES), b""), 200, headers, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            with self._file:
                await super().__call__(scope, receive, send)
        finally:
            await self._folder.delete()
