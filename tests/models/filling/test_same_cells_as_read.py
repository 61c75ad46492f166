"""The writer of delimited text finds each cell where the reader did, however odd the quoting."""

import io

from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.matrices.readers.context import Context
from app.matrices.readers.formats.delimited import DelimitedSource
from app.matrices.readers.formats.dialect import Dialect
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.refusal import Refusal
from app.models.filling.writers.delimited import _Editor
from tests.matrices.readers.files import LIMITS

DIALECTS = list(map(Dialect, (" ", ",", "::")))
TEXTS = st.lists(st.sampled_from([*'a"" \t:\n\r\x1a', "|", "|"]), max_size=20).map("".join)


def records(folder, dialect):
    return DelimitedSource(folder / "text", Context(ReadOptions(), LIMITS), dialect).records()


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(TEXTS, st.sampled_from(DIALECTS))
@example('a:"b|c\n', Dialect("::"))
@example('a| "b |  c"|d\n', Dialect("::"))
@example("a|b\r \nc|d\ne|f", Dialect(","))
@example("a|b\r \nc|d\ne|f", Dialect(" "))
@example("a|\x1a\n", Dialect(" "))
def test_a_fill_lands_in_its_own_cell(folder, text, dialect):
    def read(content):
        (folder / "text").write_bytes(content.encode())
        return [record for record in records(folder, dialect) if len(record.cells) > 1]

    text = text.replace("|", dialect.delimiter)
    try:
        before = read(text)
    except Refusal as refusal:
        assert refusal.code == "unclosed_quote"
        return
    changes = [(record.line, [(1, "X")], []) for record in before]
    after = read("".join(_Editor(dialect, 2).edited(io.StringIO(text, newline=""), iter(changes))))
    assert [[cells[0], cells[1].strip().strip('"'), *cells[2:]] for _, cells in after] == [
        [cells[0], "X", *cells[2:]] for _, cells in before
    ]


def test_a_blank_line_between_two_kinds_of_line_end_is_counted(folder):
    (folder / "text").write_bytes(b"a b\r \nc d\n")
    found = [record for record in records(folder, Dialect(" ")) if any(record.cells)]
    assert found == [(1, ["a", "b"]), (3, ["c", "d"])]
