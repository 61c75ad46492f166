"""Files with no values: pairs, event logs, lists and patterns."""

import json
import random

import pytest

from tests.matrices.readers.files import as_parquet, as_xlsx, entries, read, refused

PAIRS = [("1", "10"), ("1", "11"), ("2", "10"), ("1", "10")]


def lines(pattern, header=""):
    return header + "".join(pattern.format(*pair) + "\n" for pair in PAIRS)


def pairs(reading):
    assert reading.kind == "interactions" and set(reading.values) == {1}
    return [entry[:2] for entry in entries(reading)]


FILES = {
    "bare": lines("{},{}"),
    "named in another order": lines("{1};{0}", "item_id;user_id\n"),
    "unknown names": lines("{}\t{}", "node1\tnode2\n"),
    "comments": lines("{} {}", "# Nodes: 4\n# From To\n") + "# the end\n",
    "title and blanks": lines("{},{},\n", "Clicks of May\nuser,item,\n") + "# a note, and more\n",
    "json": json.dumps({"entries": PAIRS}),
    "json lines": lines('{{"user": {}, "item": {}}}'),
    "parquet": as_parquet({"user": [1, 1, 2, 1], "item": ["10", "11", "10", "10"]}),
    "xlsx": as_xlsx([("user", "item"), *PAIRS]),
    "pattern": lines("{} {}", "%%MatrixMarket matrix coordinate pattern general\n2 11 4\n% note\n"),
    "log": lines("{},{},1700000000", "user,item,timestamp\n"),
    "log of dates": lines("{},{},2024-05-01 10:00:00"),
    "log of events": lines("{},{},view", "user,item,event_type\n"),
    "wide log": lines("1700000000123,{},view,{},", "timestamp,visitorid,event,itemid,transactionid\n"),
}


@pytest.mark.parametrize("form", FILES)
def test_pairs_and_logs_need_no_options(form):
    reading = read(FILES[form])
    assert pairs(reading) == PAIRS
    assert not reading.warnings


def test_a_first_pair_of_words_is_not_lost_as_a_header():
    assert pairs(read("ann,book,2024-05-01\nbob,pear,2024-05-01\n")) == [("ann", "book"), ("bob", "pear")]
    assert pairs(read("ann,book\nbob,book\n")) == [("ann", "book"), ("bob", "book")]
    assert pairs(read("ann,book")) == [("ann", "book")]
    assert refused("ann,book\nbob,pear\n").code == "ambiguous_header"
    assert pairs(read("ann,book\nbob,pear\n", header=True)) == [("bob", "pear")]


@pytest.mark.parametrize(
    "text",
    [
        lines("{},{},1700000000"),
        lines("{},{},1700000000", "user,item,time\n"),
        lines("{},{},2,1700000000", "user,item,event_type,timestamp\n"),
        lines("7,{},{}", ",user,item\n"),
    ],
)
def test_times_numbered_events_and_line_numbers_are_no_values(text):
    assert pairs(read(text)) == PAIRS
    assert pairs(read(text, value_field="none")) == PAIRS


@pytest.mark.parametrize(
    "text",
    [
        lines("{},{}", "user,item,rating\n"),
        lines("{},{},", "user,item,rating\n"),
        lines("{},{},", "who,what,hours\n"),
        lines("{},{}", "user,rating\n"),
        lines("{},{}.5"),
        lines("{} {},4").replace(" ", ";", 4).replace(",4", "|4"),
        lines("{},{}") + "3,10,4\n",
        lines("{},{},4") + "3,10\n",
        lines("{},{},good", "user,item,rating\n"),
        lines("{},{},4 stars,1700000000", "user,item,verdict,timestamp\n"),
        "ann,4,5,4\nbob,3,3\ncy,1,2,2,5\n",
        "row,column,value,a2bas:interactions\na,x,0.5,\n",
    ],
    ids=range(12),
)
def test_damaged_values_do_not_pass_as_interactions(text):
    assert refused(text).status == 422


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1 10 11 12\n2 10\n3 12 11\n", {}),
        ("user items\n1: 10 11 12\n# note\n2: 10\n4:\n3: 12 11\n", {"layout": "lists"}),
        ("1\t10,11,12\n2\t10\n3\t12,11\n", {"layout": "lists"}),
        ("[[1, 10, 11, 12], [2, 10], [3, 12, 11]]", {}),
        (as_xlsx([(1, 10, 11, 12), (2, 10), (3, 12, 11)]), {"layout": "lists"}),
    ],
    ids=range(5),
)
def test_a_list_is_a_row_and_then_its_columns(content, options):
    expected = ["1 10", "1 11", "1 12", "2 10", "3 12", "3 11"]
    assert [" ".join(pair) for pair in pairs(read(content, **options))] == expected


def test_a_bad_list_is_refused_by_its_line():
    refusal = refused("ann,Toy Story,Up\nbob,Up\n,Heat\n", layout="lists")
    assert (refusal.code, refusal.line) == ("empty_id", 3)


@pytest.mark.parametrize("pads", [False, True])
def test_baskets_with_no_ids_are_numbered(pads):
    draw, goods = random.Random(0), ["tea", "rice", "green apples", "eggs", "soap", "milk"]
    baskets = [draw.sample(goods, draw.randint(1, 5)) for _ in range(30)]
    reading = read("".join(",".join(own + [""] * (5 - len(own)) * pads) + "\n" for own in baskets))
    assert pairs(reading) == [(str(n), item) for n, own in enumerate(baskets) for item in own]


def test_a_leading_count_is_no_item_of_its_list():
    baskets = [[str(100 + (n + 3 * k) % 17) for k in range(1 + n % 4)] for n in range(12)]
    right = {(str(n), item, 1) for n, own in enumerate(baskets) for item in own}
    counted = [f"{len(own)} {' '.join(own)}\n" for own in baskets]
    assert set(entries(read("".join(counted)))) == right
    assert set(entries(read("".join(f"{n} {own}" for n, own in enumerate(counted))))) == right
    assert "1" in read("".join(counted), totals="keep").column_ids


def test_lists_of_words_are_refused_naming_their_layout():
    assert "`layout=lists`" in refused("a,tea\nb,tea,jam\nc,jam,oil\nd,oil,tea,jam\ne,a1,a2,a3,a4\n").detail
    padded = "Item 1,Item 2,Item 3,Item 4\n" + "tea,jam,oil,\ntea,oil,jam,rice\ntea,rice,oil,\n" * 3
    assert "`layout=baskets`" in refused(padded).detail


def test_actions_are_told_by_their_words_in_any_spelling():
    words = ["like", "dislike", "like", "Like", "like.", "dislike"]
    reading = read("user,item,swipe\n" + "".join(f"u{n % 2},i{n},{own}\n" for n, own in enumerate(words)))
    names, codes = reading.actions
    assert [names[code] for code in codes] == ["like", "dislike", "like", "like", "like", "dislike"]
