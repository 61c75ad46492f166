"""`a2bas complete` and `fill`, which write a table back with its blanks filled."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from app.cli.console import STANDARD, connect, note, number, plural, reading, say, say_json, target
from app.cli.failure import Failure, misuse
from app.cli.flags import FILL_OPTIONS, flags_given
from app.cli.local_server import COMPILING_NOTICE, local_server
from app.cli.matrix_commands import EXTENSIONS, PACKED, attribute_files, reading_options
from app.cli.reports import measured, say_fields
from app.client import Client, Completion, Error, Refused
from app.client.values import given


def complete(args: Namespace) -> None:
    ending = args.file.suffix.lower()
    output = _output(args, f"-completed{ending if ending in ('.xlsx', '.xlsm') else '.csv'}")
    options = reading_options(args) | flags_given(args, "scale", "transform", "factors", "draws", "seed")
    options |= given(refine=args.refine and {"algorithm": args.refine})
    with reading(args.file) as file, attribute_files(args) as files, _service(args) as client:
        try:
            done = client.complete_file(file, target(output), name=args.name, attributes=files, **options)
        except Refused as error:
            if error.code == "needs_values":
                error.detail += " Name its --value-field, or use `a2bas upload`, `train` and `recommend`."
            raise
    is_table = done.matrix["kind"] == "table"
    if args.json:
        counts = {"filled": done.filled, "left_blank": done.left_blank}
        say_json({"output": str(output), **counts, "matrix": done.matrix, "result": done.result})
        return
    tell = note if output == STANDARD else say
    tell(_summary(done.filled, done.left_blank, output, args.draws))
    if is_table:
        say_fields(done.fields, tell)
    else:
        _tell_errors(done, tell)


def fill(args: Namespace) -> None:
    extensions = EXTENSIONS.search(args.file.name)
    output = _output(args, f"-filled{(extensions and PACKED.sub('', extensions[0])) or '.csv'}")
    options = flags_given(args, *FILL_OPTIONS, "version", "interval", "draws", "seed")
    with reading(args.file) as file, connect(args.url) as client:
        report = client.fill_file(args.model, file, target(output), **options)
    if args.json:
        say_json({"output": str(output), **report})
    else:
        (note if output == STANDARD else say)(
            _summary(report["filled"], report["left_blank"], output, args.draws)
        )


def _summary(filled: int, left_blank: int, output: Path, draws: int | None) -> str:
    wrote = "" if output == STANDARD else f" and wrote {output}"
    left = f" {plural(left_blank, 'blank was', 'blanks were')} left." if left_blank else ""
    copies = f" in each of {plural(draws, 'copy', 'copies')}" if draws else ""
    return f"Filled {plural(filled, 'blank')}{copies}{wrote}.{left}"


def _tell_errors(done: Completion, tell: Callable[[str], None]) -> None:
    part, errors, baseline = measured(done.result)
    if errors and done.result["scale"] == "column":
        tell("Each column has a scale of its own, so no one error fits all. --layout table gives each one's.")
    elif errors:
        tell(
            f"On {plural(errors['entries'], f'{part} entry', f'{part} entries')} hidden from training, "
            f"the mean error was {number(errors['mae'])}; "
            f"row and column averages gave {number(baseline['mae'])}."
        )


def _output(args: Namespace, ending: str) -> Path:
    """Return where to write: `--output`, or a new file beside the input whose name has this ending."""
    # Draws do not keep the file's dialect, so they must not keep an ending such as .tsv.
    output, ending = args.output or STANDARD, "-draws.csv" if args.draws else ending
    if not args.output and args.file != STANDARD:
        output = args.file.parent / f"{EXTENSIONS.sub('', args.file.name)}{ending}"
        if output.exists():
            raise Failure(f"{output} exists; to overwrite it, name it with --output.", "file_exists")
    if output == STANDARD and args.json:
        raise misuse("The table and the JSON cannot share standard output; give --output.")
    return output


@contextmanager
def _service(args: Namespace) -> Iterator[Client]:
    """Connect to the service that is named or running, or else start a temporary one."""
    with connect(args.url) as client:
        if args.url or args.name or _is_running(client):
            yield client
            return
    note(f"No service is running at {client.url}, so a temporary one will do the work.")
    note(COMPILING_NOTICE)
    with local_server() as server:
        yield server.client


def _is_running(client: Client) -> bool:
    try:
        client.live()
    except Error:
        return False
    return True
