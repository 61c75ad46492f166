"""`a2bas events` and `follow`."""

import csv
import io
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import Any

from app.cli.console import connect, note, plural, reading, say, say_json
from app.cli.failure import Failure, misuse
from app.cli.flags import number_or_word, value_or_action
from app.client import Json
from app.client.values import given

BYTES_PER_REQUEST = 64 * 1024

Event = list[Any]


def events(args: Namespace) -> None:
    if (args.row is not None or args.time is not None) if args.file else (args.column is None):
        raise misuse("Give either ROW and COLUMN, with any value and --time, or --file FILE.")
    batches = _batches(args) if args.file else [[[args.row, args.column, args.value, args.time]]]
    sent = 0
    with connect(args.url) as client:
        try:
            for batch in batches:
                sent += client.add_events(args.matrix, batch)["accepted"]
        except BaseException:
            if sent:
                note(f"Stored the first {plural(sent, 'event')}.")
            raise
    if args.json:
        say_json({"matrix": args.matrix, "accepted": sent})
    else:
        say(f"Stored {plural(sent, 'event')} in {args.matrix}.")


def _batches(args: Namespace) -> Iterator[list[Event]]:
    """Yield the events in whole lines as they arrive, so that those from a slow pipe are not held back."""
    rest, number = b"", 1
    with reading(args.file) as file:
        buffered = io.BufferedReader(file)  # type: ignore[type-var]
        while (piece := buffered.read1(BYTES_PER_REQUEST)) or rest:
            lines = (rest + piece).split(b"\n")
            rest = lines.pop() if piece else b""
            if batch := [_event(line, at) for at, line in enumerate(lines, number) if line.strip()]:
                yield batch
            number += len(lines)


def _event(line: bytes, number: int) -> Event:
    try:
        row, column, *more = next(csv.reader([line.decode("utf-8-sig")], skipinitialspace=True, strict=True))
        value, time = [*more, "", ""][: max(len(more), 2)]
        return [
            row,
            column,
            value_or_action(value) if value else None,
            number_or_word(time) if time else None,
        ]
    except (ValueError, ArgumentTypeError, csv.Error):
        detail = (
            f"Line {number} is not row,column[,value[,time]]: {line[:80].decode(errors='replace')!r}. "
            "`a2bas upload --append` takes any file."
        )
        raise Failure(detail, "file_error") from None


def follow(args: Namespace) -> None:
    bounds = given(entries=args.update_after_entries, seconds=args.update_after_seconds)
    if (args.show or args.stop) and (bounds or args.entries is not None):
        raise misuse("--show and --stop take no other flag.")
    with connect(args.url) as client:
        if args.stop:
            client.unfollow(args.model)
            say_json({}) if args.json else say(f"{args.model} no longer follows its matrix.")
            return
        if args.show:
            answer = client.following(args.model)
        else:
            answer = client.follow(args.model, entries=args.entries is not False, update_after=bounds or None)
    (say_json if args.json else _say_following)(answer)


def _say_following(answer: Json) -> None:
    say(
        f"{answer['model']}'s answers {'count' if answer['entries'] else 'do not count'} new entries at once."
    )
    bounds = answer["update_after"] or {}
    words = {"entries": ("new entry", "new entries"), "seconds": ("second", "seconds")}
    if told := [plural(bounds[name], *words[name]) for name in words if bounds.get(name)]:
        say(f"It is updated after {' or '.join(told)}.")
    if answer["new_entries"] is not None:
        say(f"{plural(answer['new_entries'], 'entry is', 'entries are')} new since its live version.")
