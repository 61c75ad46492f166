"""Files with no values: pairs, event logs, lists and patterns."""

import json

import pytest

from tests.matrices.readers.files import as_parquet, as_xlsx, entries, read, refused, warned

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
    assert ("ignored_fields" in warned(reading)) == (form in ("log of events", "wide log"))


@pytest.mark.parametrize("rest", ["", ",2024-05-01"])
def test_a_first_pair_of_words_is_not_lost_as_a_header(rest):
    text = f"ann,book{rest}\nbob,pear{rest}\n"
    assert pairs(read(text)) == [("ann", "book"), ("bob", "pear")]
    assert pairs(read(text, header=True)) == [("bob", "pear")]
    assert pairs(read(f"ann,book{rest}")) == [("ann", "book")]


@pytest.mark.parametrize(
    "text",
    [
        lines("{},{},1700000000"),
        lines("{},{},1700000000", "user,item,time\n"),
        lines("{},{},2,1700000000", "user,item,event_type,timestamp\n"),
        lines("7,{},{}", ",user,item\n"),
    ],
)
def test_a_log_that_reads_as_values_says_how_to_read_it_right(text):
    reading = read(text)
    assert reading.kind == "values"
    assert "value_field=none" in warned(reading)["possible_interactions"]["detail"]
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
        lines('{{"user": {}, "item": {}}}') * 200 + '{"user": 1, "item": 2, "rating": 3}',
        "ann,4,5,4\nbob,3,3\ncy,1,2,2,5\n",
        "row,column,value,a2bas:interactions\na,x,0.5,\n",
    ],
    ids=range(13),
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
