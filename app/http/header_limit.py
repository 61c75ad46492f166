"""uvicorn's fast HTTP parser, with the bound on headers that it lacks."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

# Counted in whole reads, and one of those may also hold the end of the request before.
MAX_HEAD_BYTES = 1024**2


class BoundedHeaders(HttpToolsProtocol):
    """Headers are read before any key is checked, so anyone could fill the memory with endless ones."""

    _head_bytes: int | None = None

    def on_message_begin(self) -> None:
        self._head_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._head_bytes is not None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response(f"The URL and headers are over {MAX_HEAD_BYTES} bytes.")
