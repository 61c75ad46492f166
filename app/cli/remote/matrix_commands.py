"""`a2bas upload` and `a2bas complete`: the commands that start from a file."""

import re
import secrets
import unicodedata
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from app.cli.remote.attribute_commands import attribute_files, say_attributes, send_attributes
from app.cli.remote.client import Client, Json, given, route
from app.cli.remote.display import note, number, plural, say, say_json
from app.cli.remote.failure import Failure, misuse
from app.cli.remote.files import STANDARD, reading, writing
from app.cli.remote.local_server import COMPILING_NOTICE, local_server
from app.cli.remote.progress import follow, send
from app.cli.remote.reading_flags import READING_OPTIONS
from app.cli.remote.reports import measured, say_matrix

EXTENSIONS = re.compile(r"(\.[A-Za-z][A-Za-z0-9]{1,6})?(\.(gz|bz2|xz|zst|zip))?$")
LONGEST_NAME = 64


def name_from(file: Path) -> str | None:
    """`My ratings.csv.gz` gives `My-ratings`. With nothing usable, the service makes a name up."""
    letters = unicodedata.normalize("NFKD", EXTENSIONS.sub("", file.name)).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9._-]+", "-", letters).strip("._-")[:LONGEST_NAME] or None


def reading_options(args: Namespace) -> Json:
    return given(**{name: getattr(args, name) for name in READING_OPTIONS})


def _has_warning(matrix: Json, code: str) -> bool:
    return any(warning["code"] == code for warning in matrix["warnings"])


def upload(args: Namespace) -> None:
    name = args.name or name_from(args.file)
    if args.append or args.replace:
        if not name:
            raise misuse("Say which matrix to change with --name.")
        path, query = route("matrices", name, "entries"), {"mode": "replace"} if args.replace else {}
    else:
        path, query = "/v1/matrices", given(name=name)
    with (
        reading(args.file) as file,
        attribute_files(args) as files,
        Client.from_environment(args.url) as client,
    ):
        matrix = send(client, path, file, query | reading_options(args))
        if not args.json:
            say_matrix(matrix)
        attributes = send_attributes(client, matrix["name"], files, "POST" if args.append else "PUT")
    if args.json:
        say_json(matrix | given(attributes=attributes or None))
        return
    for answer in attributes.values():
        say_attributes(answer)


def complete(args: Namespace) -> None:
    output = args.output or _output_beside(args.file)
    if output == STANDARD and args.json:
        raise misuse("The table and the JSON cannot share standard output; give --output.")
    name = args.name or f"complete-{secrets.token_hex(6)}"
    with reading(args.file) as file, writing(output) as table, _service(args) as client, ExitStack() as stack:
        files = stack.enter_context(attribute_files(args))
        matrix = send(client, "/v1/matrices", file, {"name": name} | reading_options(args))
        if not args.name:
            stack.callback(_forget, client, name)
        if matrix["kind"] == "interactions":
            detail = (
                "Completing a table needs values, but this file was read as interactions, which have none. "
                "Name its --value-field, or use `a2bas upload`, `train` and `recommend`."
            )
            raise Failure(detail, "needs_values")
        send_attributes(client, name, files)
        scale = args.scale or ("column" if _has_warning(matrix, "column_ranges_differ") else None)
        if scale and not args.scale:
            note("Giving each column its own scale.")
        transform = args.transform
        if transform is None and _has_warning(matrix, "heavy_tail"):
            note("Letting validation choose a transform.")
            transform = "auto"
        recipe = given(
            scale=scale, transform=transform, factors=args.factors, refine={"algorithm": args.refine}
        )
        result = follow(client, client.post(route("matrices", name, "train"), recipe))["result"]
        form = "xlsx" if output.suffix.lower() == ".xlsx" else "csv"
        client.download(route("models", name, "completed"), table, format=form, version=result["version"])
    filled = matrix["rows"] * matrix["columns"] - matrix["entries"]
    if args.json:
        say_json({"output": str(output), "filled": filled, "matrix": matrix, "result": result})
        return
    tell = note if output == STANDARD else say
    tell(f"Filled {plural(filled, 'blank')}" + ("." if output == STANDARD else f" and wrote {output}."))
    part, errors, baseline = measured(result)
    if errors:
        tell(
            f"On {plural(errors['entries'], f'{part} entry', f'{part} entries')} hidden from training, "
            f"the mean error was {number(errors['mae'])}; "
            f"row and column averages gave {number(baseline['mae'])}."
        )


def _output_beside(file: Path) -> Path:
    if file == STANDARD:
        return STANDARD
    suffix = ".xlsx" if file.suffix.lower() == ".xlsx" else ".csv"
    output = file.parent / f"{EXTENSIONS.sub('', file.name)}-completed{suffix}"
    if output.exists():
        raise Failure(f"{output} exists; to overwrite it, name it with --output.", "file_exists")
    return output


@contextmanager
def _service(args: Namespace) -> Iterator[Client]:
    """The service asked for or running; with neither, a temporary one, so that this stays one step."""
    with Client.from_environment(args.url) as client:
        if args.url or args.name or _is_running(client):
            yield client
            return
    note(f"No service is running at {client.url}, so a temporary one will do the work.")
    note(COMPILING_NOTICE)
    with local_server() as server:
        yield server.client


def _is_running(client: Client) -> bool:
    try:
        client.get("/health/live")
    except Failure:
        return False
    return True


def _forget(client: Client, name: str) -> None:
    # The model goes first, as that cancels its jobs. There is none if training was refused.
    with suppress(Failure):
        client.request("DELETE", route("models", name))
    try:
        client.request("DELETE", route("matrices", name))
    except Failure as failure:
        note(f"warning: the temporary matrix {name} is still stored: {failure.detail}")
