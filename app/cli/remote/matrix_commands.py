"""`a2bas upload`."""

import re
import unicodedata
from argparse import Namespace
from pathlib import Path

from app.cli.remote.attribute_commands import attribute_files, say_attributes, send_attributes
from app.cli.remote.client import connect
from app.cli.remote.display import say_json
from app.cli.remote.failure import misuse
from app.cli.remote.files import reading
from app.cli.remote.reading_flags import READING_OPTIONS
from app.cli.remote.reports import say_matrix
from app.client import Json
from app.client.spelling import given

PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
EXTENSIONS = re.compile(rf"(\.[A-Za-z][A-Za-z0-9]{{1,6}})?({PACKED.pattern})?$")
LONGEST_NAME = 64


def name_from(file: Path) -> str | None:
    """`My ratings.csv.gz` gives `My-ratings`. With nothing usable, the service makes a name up."""
    letters = unicodedata.normalize("NFKD", EXTENSIONS.sub("", file.name)).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9._-]+", "-", letters).strip("._-")[:LONGEST_NAME] or None


def reading_options(args: Namespace) -> Json:
    return given(**{name: getattr(args, name) for name in READING_OPTIONS})


def upload(args: Namespace) -> None:
    name = args.name or name_from(args.file)
    if (args.append or args.replace) and not name:
        raise misuse("Say which matrix to change with --name.")
    with reading(args.file) as file, attribute_files(args) as files, connect(args.url) as client:
        if name and (args.append or args.replace):
            matrix = (client.append if args.append else client.replace)(name, file, **reading_options(args))
        else:
            matrix = client.upload(name, file, **reading_options(args))
        if not args.json:
            say_matrix(matrix)
        attributes = send_attributes(client, matrix["name"], files, args.append)
    if args.json:
        say_json(matrix | given(attributes=attributes or None))
        return
    for answer in attributes.values():
        say_attributes(answer)
