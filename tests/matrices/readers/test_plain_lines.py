import random

import pytest

from app.matrices.readers.formats.plain_lines import parse_plain

ROLES = {"row": 0, "column": 1, "value": 2}


@pytest.mark.parametrize(
    ("separator", "mark", "end"), [(",", ".", "\n"), ("::", ".", "\r\n"), ("\t", ".", "\n")]
)
def test_plain_lines_are_read_as_python_reads_them(separator, mark, end):
    draw = random.Random(0)
    lines = [
        (
            draw.randrange(10**10),
            f"{draw.uniform(-1e3, 1e3):.{draw.randrange(12)}f}",
            draw.randrange(10**9),
            k,
        )
        for k in range(2000)
    ]
    text = "".join(separator.join(map(str, line)).replace(".", mark) + end for line in lines)
    values, columns, rows = parse_plain(
        text.encode(), separator, True, 4, {"row": 3, "column": 2, "value": 1}
    )
    assert rows.to_pylist() == [line[3] for line in lines]
    assert columns.to_pylist() == [line[2] for line in lines]
    assert values.to_pylist() == [float(line[1]) for line in lines]


@pytest.mark.parametrize(
    "line",
    [
        *("007,2,3\n", "-1,2,3\n", "1234567890,2,3\n", "1.5,2,3\n", "a,2,3\n", ",2,3\n", '"1",2,3\n'),
        *("1,2,\n", "1,2,-\n", "1,2,.5\n", "1,2,1e3\n", "1,2,0.1234567890123456\n", "1,2,3.4.5\n"),
        *("1,2\n", "1,2,3,4\n", "1,2,3", "1,2,3\r1,2,3\n", "\n", "1, 2,3\n"),
    ],
)
def test_any_other_line_is_left_to_the_general_parser(line):
    assert parse_plain(f"1,2,3.5\n{line}".encode(), ",", True, 3, ROLES) is None


def test_a_decimal_mark_in_doubt_is_left_to_the_general_parser():
    assert parse_plain(b"1;2;1.234\n", ";", False, 3, ROLES) is None
