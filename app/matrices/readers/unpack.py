"""Compression and zip archives, unpacked to a scratch file within the limit."""

import bz2
import errno
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal, damaged, listed, shown, unpacked_too_large

# What the standard library and Arrow raise for a stream that is cut off, corrupt or unsupported.
ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_MOST_LAYERS = 3
_PAPERS = re.compile(
    r"^(read.?me|licen[cs]e|copying|citation|change.?log|notice|code.?book|meta.?data)"
    r"|\.(md|rst|html?|pdf|docx?|rtf|png|jpe?g|py|r|sh|pl|ipynb|bib)$",
    re.IGNORECASE,
)
_STREAMS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda path: pa.input_stream(str(path), "zstd")),
}


def head_of(path: Path, size: int = 4096) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def unpack(path: Path, scratch: Path, context: Context) -> tuple[Path, str | None]:
    """The file inside all wrappers, and its format where that is itself a zip (xlsx, npz)."""
    layers: list[str] = []
    while True:
        head = head_of(path)
        kind = next((name for name, (magic, _) in _STREAMS.items() if re.match(magic, head)), None)
        kind = "zip" if head.startswith(ZIP_MAGIC) else kind
        if kind is None:
            return path, None
        target = scratch / f"unpacked-{len(layers)}"
        try:
            if kind != "zip":
                with _STREAMS[kind][1](path) as stream:
                    _copy(stream, target, context)
            elif zip_format := _unzip(path, target, context):
                return path, zip_format
        except ARCHIVE_ERRORS as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise Refusal(
                "damaged_archive", f"The {kind} archive is cut off or damaged: {shown(str(error))}."
            ) from error
        if layers:
            path.unlink()
        layers.append(kind)
        if len(layers) > _MOST_LAYERS:
            raise Refusal("unsupported_format", f"Archives are nested more than {_MOST_LAYERS} deep.")
        context.read_as["compression"] = "+".join(layers)
        path = target


def _copy(stream: Any, target: Path, context: Context) -> None:
    size = 0
    with target.open("wb") as file:
        while block := stream.read(1 << 20):
            size += len(block)
            if size > context.limits.unpacked_bytes:
                raise unpacked_too_large(context.limits.unpacked_bytes)
            file.write(block)


def _unzip(path: Path, target: Path, context: Context) -> str | None:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not _is_clutter(name)]
        if zip_format := _zip_format(names):
            if sum(member.file_size for member in archive.infolist()) > context.limits.unpacked_bytes:
                raise unpacked_too_large(context.limits.unpacked_bytes)
            # Their parsers take the declared sizes on trust. This stops at them, and checks each sum.
            if (name := archive.testzip()) is not None:
                raise damaged(zip_format, f"{name} fails its checksum")
            return zip_format
        member = archive.getinfo(_choose_member(names, context))
        if member.flag_bits & 1:
            raise Refusal("unsupported_format", "The zip archive is encrypted. Send it with no password.")
        if member.file_size > context.limits.unpacked_bytes:
            raise unpacked_too_large(context.limits.unpacked_bytes)
        context.read_as["member"] = member.filename
        with archive.open(member) as stream:
            _copy(stream, target, context)
    return None


def _is_clutter(name: str) -> bool:
    file = PurePosixPath(name).name
    return name.endswith("/") or name.startswith("__MACOSX/") or file.startswith(".") or file == "Thumbs.db"


def _zip_format(names: list[str]) -> str | None:
    if "xl/workbook.xml" in names:
        return "xlsx"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= set(names):
        raise Refusal("unsupported_format", "This is an office file other than xlsx. Save it as xlsx or CSV.")
    return None


def _choose_member(names: list[str], context: Context) -> str:
    if not names:
        raise Refusal("empty_file", "The zip archive is empty.")
    wanted = context.options.member
    if wanted is not None and "member" not in context.read_as:
        matches = [wanted] if wanted in names else [n for n in names if PurePosixPath(n).name == wanted]
        if len(matches) != 1:
            detail = f"`member` is {shown(wanted)}, but the archive holds {listed(names)}."
            raise Refusal("unknown_member", detail)
        return matches[0]
    if context.known.read_as.get("member") in names:
        return context.known.read_as["member"]
    ratings = [name for name in names if PurePosixPath(name).name.lower().startswith("ratings.")]
    tables = [name for name in names if not _PAPERS.search(PurePosixPath(name).name)]
    choices = ratings if ratings and context.seeks_entries else tables or names
    if len(choices) != 1:
        detail = (
            f"The archive holds {listed(names)}. Choose one with `member`, as in `member={choices[0][:200]}`."
        )
        raise Refusal("ambiguous_member", detail)
    return choices[0]
