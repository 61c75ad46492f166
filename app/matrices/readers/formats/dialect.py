"""A text file's delimiter and quote, by CleverCSV's measure of how consistent a table they give."""

import re
from typing import NamedTuple

from clevercsv.consistency import ConsistencyDetector
from clevercsv.dialect import SimpleDialect

from app.matrices.readers.options import is_delimiter

# Parsers split at one character, so this one stands in for `::`.
STAND_IN = "\x1f"
# Excel's way to name the delimiter, in a first line.
SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(\r\n?|\n|$)', re.IGNORECASE)
# Of equally good ones, the first wins: the rarer a mark is inside ids and numbers, the earlier it stands.
_DELIMITERS = (STAND_IN, "\t", ";", ",", "|", " ")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 20_000


class Dialect(NamedTuple):
    # A space stands for any run of spaces and tabs.
    delimiter: str
    quote: str = '"'

    @property
    def separator(self) -> str:
        return STAND_IN if self.delimiter == "::" else self.delimiter


def find_dialect(start: str, delimiter: str | None) -> Dialect:
    """`start` is the file's first lines, and `delimiter` the one that was asked for."""
    if (declared := SEP_LINE.match(start)) and is_delimiter(declared[1]):
        delimiter = delimiter or declared[1]
    sample = _sample(start.replace("::", STAND_IN))
    marks = [Dialect(delimiter).separator] if delimiter else [mark for mark in _DELIMITERS if mark in sample]
    # A comma between digits may be a decimal one.
    has_marks, scores = re.search(rf"[{STAND_IN}\t;|]|\D,|,\D", sample) is not None, {}
    for mark in marks:
        text = re.sub(
            r"[ \t]+" if mark == " " else f" *{re.escape(mark)} *", mark.replace("\\", r"\\"), sample
        )
        # Only files with the rarer delimiters are written with no quoting, so that a title may open a quote.
        for quote in ('"', "'" * ("'" in text), *[""] * (mark in (STAND_IN, "\t", "|"))):
            if quote or mark in (STAND_IN, "\t", "|"):
                dialect = SimpleDialect(mark, quote, "")
                score = ConsistencyDetector().compute_consistency_scores(text, [dialect])[dialect].Q or 0
                # Words in ids can pass for fields, so spaces must be clearly better than any mark.
                scores[Dialect(mark.replace(STAND_IN, "::"), quote)] = score * (
                    0.6 if mark == " " and has_marks else 1
                )
    return max(scores, key=scores.__getitem__, default=Dialect(","))


def _sample(start: str) -> str:
    """Some lines that are neither blank nor comments, and some later ones that have quotes."""
    lines = [line.strip(" ") for line in re.findall(r"[^\r\n]+", start) if line.strip(" \t,;|")]
    lines = [line for line in lines if line[0] not in "#%"] or lines
    lines = lines[:_SAMPLE_LINES] + [line for line in lines[_SAMPLE_LINES:] if '"' in line][:20]
    return "\n".join(lines)[:_SAMPLE_CHARACTERS]
