"""uvicorn's fast HTTP protocol, with the bounds on a connection that it lacks.

These hold before any key is checked, or anyone could use up the server's memory or its open files.
"""

import asyncio
import math
import os
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

# The URL and headers are counted in whole reads, one of which may also hold the end of the request before.
MAX_HEAD_BYTES = 1024**2
# So many open files are left for the database, child processes and temporary files.
RESERVED_FILES = 256
CHECKS_PER_PATIENCE = 4


class BoundedConnection(HttpToolsProtocol):
    """`patience` is the seconds that a client has to send its headers, or to read more of an answer."""

    def __init__(self, patience: float, **options: Any) -> None:
        super().__init__(**options)
        self._patience = patience
        self._head_bytes: int | None = None
        self._head_due = self.loop.time() + patience
        self._received_at = self._sent_at = self.loop.time()
        self._unsent_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        if len(self.connections) >= _most_connections():
            self._drop_the_quietest()
        super().connection_made(transport)
        self._check_progress()

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_check.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._received_at = self.loop.time()
        super().data_received(data)
        if self._head_bytes is not None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response(f"The URL and headers are over {MAX_HEAD_BYTES} bytes.")

    def on_message_begin(self) -> None:
        self._head_bytes = 0
        self._head_due = min(self._head_due, self._received_at + self._patience)
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def on_response_complete(self) -> None:
        # uvicorn's own timer ends at any byte, such as one more of a body that was already refused.
        self._head_due = self.loop.time() + self.timeout_keep_alive + self._patience
        super().on_response_complete()

    def resume_writing(self) -> None:
        self._unsent_bytes = 0
        super().resume_writing()

    @property
    def _has_request(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _check_progress(self) -> None:
        self._next_check = self.loop.call_later(self._patience / CHECKS_PER_PATIENCE, self._check_progress)
        now, unsent = self.loop.time(), self.transport.get_write_buffer_size()
        if unsent != self._unsent_bytes:
            self._unsent_bytes, self._sent_at = unsent, now
        if unsent:
            overdue = now > self._sent_at + self._patience
        else:
            overdue = now > self._head_due and not self._has_request
        if overdue:
            # Not `close`, which would wait for the client to read what is unsent.
            self.transport.abort()

    def _drop_the_quietest(self) -> None:
        """Close the connection that has waited longest for its client, so a health check can get in."""
        waiting = [
            other
            for other in self.connections
            if isinstance(other, BoundedConnection)
            and (not other._has_request or other.cycle.more_body or other.flow.write_paused)
        ]
        if waiting:
            quietest = min(waiting, key=lambda other: max(other._received_at, other._sent_at))
            self.connections.discard(quietest)
            quietest.transport.abort()


def _most_connections() -> float:
    files = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
    return max(files // 2, files - RESERVED_FILES) if files > 0 else math.inf
