"""Random matrices in random dialects give the same fingerprint, or a refusal that names the ambiguity."""

import gzip
import random

import numpy as np
import pytest

from app.matrices.readers.refusal import Refusal
from core.data.hashing import fingerprint
from core.entries import Entries
from core.ids import Ids
from tests.matrices.readers.files import entries, read

ID_STYLES = [
    lambda n: str(n + 3),
    lambda n: f"{n:07d}",
    lambda n: str(2**60 + n),
    lambda n: f"u{n}",
    lambda n: (
        ["Zoë", "O'Neil", "Müller, Jo", 'the "one"', "a;b", "a|b", "x y z", "a::b", "a/b"][n % 9] + f" {n}"
    ),
]
VALUE_STYLES = [
    lambda rng: rng.randint(0, 5),
    lambda rng: rng.randint(1, 10) / 2,
    lambda rng: round(rng.uniform(-10, 10), 2),
    lambda rng: round(rng.uniform(1, 20), 3),
    lambda rng: rng.randint(1, 300_000),
]
HEADERS = [None, ["userId", "movieId", "rating"], ["ROW", "COLUMN", "VALUE"], ["wer", "was", "wieviel"]]


def fingerprint_of(triples):
    rows, columns, values = zip(*triples, strict=True)
    row_ids, column_ids = Ids.of(sorted(set(rows)))[0], Ids.of(sorted(set(columns)))[0]
    positions = (row_ids.lookup(rows).astype(np.int32), column_ids.lookup(columns).astype(np.int32))
    return fingerprint(row_ids, column_ids, Entries(*positions, np.array(values, np.float32)))


def random_file(seed):
    """The file, its entries, and the options that say outright how it was written."""
    rng = random.Random(seed)
    rows, columns = (list(map(rng.choice(ID_STYLES), range(rng.randint(3, 12)))) for _ in range(2))
    value = rng.choice(VALUE_STYLES)
    known = {(r, c): value(rng) + 0 for r in rows for c in columns if rng.random() < 0.7}
    delimiter, decimal = rng.choice([",", ";", "\t", "|", "::", " "]), rng.choice(".,")
    quote_all, pad = rng.random() < 0.2, rng.choice(["", "", " "])

    def number(each):
        return str(each or 0).replace(".", decimal)

    def line(cells):
        risky = (delimiter, '"')
        quoted = [
            '"' + cell.replace('"', '""') + '"' if quote_all or any(mark in cell for mark in risky) else cell
            for cell in cells
        ]
        return (delimiter + pad).join(quoted)

    if rng.random() < 0.35:
        blank = "NA" if delimiter == " " else rng.choice(["", "NA"])
        header = [rng.choice(["id", "user"] + [""] * (delimiter != " ")), *columns]
        body = [[r, *(number(known[r, c]) if (r, c) in known else blank for c in columns)] for r in rows]
        options = {"layout": "grid", "id_field": "0"}
    else:
        header = rng.choice(HEADERS)
        body = [[r, c, number(each)] for (r, c), each in rng.sample(list(known.items()), len(known))]
        if rng.random() < 0.3:
            header = header and [*header, "timestamp"]
            body = [[*cells, str(rng.randint(8 * 10**8, 17 * 10**8))] for cells in body]
        options = {"row_field": "0", "column_field": "1", "value_field": "2"}
    trailing = delimiter * (rng.random() < 0.2)
    lines = [line(cells) + trailing for cells in [header] * bool(header) + body]
    for extra in ("", "# a note, in passing", delimiter * 2):
        if rng.random() < 0.25:
            lines.insert(rng.randint(0, len(lines)), extra)
    if header and rng.random() < 0.25:
        lines.insert(0, rng.choice(["Ratings", "Exported on 2024-05-01", "Survey, second wave"]))
    end = rng.choice(["\n", "\r\n", "\r"])
    content = (end.join(lines) + rng.choice(["", end])).encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    )
    content = gzip.compress(content) if rng.random() < 0.1 else content
    return (
        content,
        [(*pair, each) for pair, each in known.items()],
        options | {"decimal": decimal, "missing": ["none"]},
    )


@pytest.mark.parametrize("batch", range(4))
def test_a_random_matrix_in_a_random_dialect_keeps_its_fingerprint(batch):
    refusals = 0
    for seed in range(150 * batch, 150 * (batch + 1)):
        content, triples, options = random_file(seed)
        limits = {"line_bytes": 500} if seed % 2 else None  # which makes many pieces of a small file
        try:
            reading = read(content, limits)
        except Refusal as refusal:
            assert refusal.code.startswith("ambiguous_") and "`" in refusal.detail, (seed, refusal)
            refusals += 1
            reading = read(content, limits, **options)
        assert fingerprint_of(entries(reading)) == fingerprint_of(triples), seed
    assert refusals < 30
