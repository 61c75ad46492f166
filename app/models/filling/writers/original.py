"""The caller's file, as a writer finds it."""

from dataclasses import dataclass
from pathlib import Path

from app.matrices.readers.context import Context


@dataclass(frozen=True)
class Original:
    # Unpacked and, if it is text, as UTF-8.
    plain: Path
    # Its first bytes before that, which may be a byte-order mark.
    start: bytes
    context: Context
