"""Files in the shapes of public ones: each is read rightly, at once or by the advice that it is given."""

import json
import random
import re

import pytest

from tests.matrices.readers.files import as_parquet, as_xlsx, as_zip, entries, read, refused

DRAW = random.Random(0)
RATINGS = [(u, i, DRAW.randint(1, 5)) for u in range(1, 13) for i in range(101, 109) if DRAW.random() < 0.7]
TRIPLES = {(str(user), str(item), value) for user, item, value in RATINGS}
PAIRS = {(user, item, 1) for user, item, _ in TRIPLES}
NAMES = ["Ann", "Bob", "Cy", "Di", "Ed", "Flo"]
ANSWERS = {name: [DRAW.randint(1, 5) for _ in range(4)] for name in NAMES}


def lines(pattern, header=None):
    body = [pattern.format(*entry, n=3 * n + n % 2, t=1_600_000_000 + n) for n, entry in enumerate(RATINGS)]
    return "\n".join([header, *body] if header else body) + "\n"


def survey(header, pattern):
    return f"{header}\n" + "".join(pattern.format(name, *ANSWERS[name]) + "\n" for name in NAMES)


def cells(*columns):
    return {(name, *answer) for name in NAMES for answer in zip(columns, ANSWERS[name], strict=False)}


def blocks(end):
    items = sorted({item for _, item, _ in RATINGS})
    return "".join(
        f"{item}:{end}" + "".join(f"{u},{v},2005-09-06{end}" for u, i, v in RATINGS if i == item)
        for item in items
    )


def review(user, item, value):
    vote = {"vote": "3"} if item == 101 else {}
    return json.dumps(vote | {"overall": value, "reviewerID": user, "asin": item, "reviewerName": "A"})


QUESTIONS, YEARS = cells("Q1", "Q2", "Q3", "Q4"), cells("2000", "2001", "2002", "2003")
CLEAN = lines("{},{},{}", "user,item,rating")
QUALTRICS = (
    'StartDate,ResponseId,Q1,Q2,Q3,Q4\nStart,Response,Tasty?,Fast?,Cheap?,Near?\n"{a}",{b},{c},{d},{e},{f}'
)
WORLD_BANK = (
    '\ufeff"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    '"Country Name","Country Code","Indicator Name","1999","2000","2001","2002","2003","2004",'
)
# The file and its entries.
READ_AT_ONCE = {
    "years": (survey("Land,2000,2001,2002,2003", "{},{},{},{},{}"), YEARS),
    "World Bank": (survey(WORLD_BANK, '"{}","X","A, b","","{}","{}","{}","{}","",'), YEARS),
    "years and codes": (survey("Land,Code,2000,2001", "{0},c{0},{1},{2}"), cells("2000", "2001")),
    "a year above the names": (survey(",2023,2023,2024,2024\nname,Q1,Q2,Q3,Q4", "{},{},{},{},{}"), QUESTIONS),
    "years that span names": (
        survey(",2023,,2024,\nname,H1,H2,H1,H2", "{},{},{},{},{}"),
        cells("2023 H1", "2023 H2", "2024 H1", "2024 H2"),
    ),
    "a line of sizes": (
        survey("#1.2\n6\t4\nName\tAbout\tQ1\tQ2\tQ3\tQ4", "{0}\tof {0}\t{1}\t{2}\t{3}\t{4}"),
        QUESTIONS,
    ),
    "names of two words": (lines("{}\t{}\t{}", "Guest Number\tDish Number\tStar Rating"), TRIPLES),
    "ratings of several kinds": (
        lines("{0},{1},{2},1,2", "userID,placeID,rating,food_rating,service_rating"),
        TRIPLES,
    ),
    "order lines": (
        lines(
            "9{0},{1},MUG,{2},2023-03-13 10:10,{1}.5,{0}",
            "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID",
        ),
        TRIPLES,
    ),
    "times": (lines("{},{},{t}"), PAIRS),
    "sessions": (lines("{},{},{t}.25", "SessionId,ItemId,Time"), PAIRS),
    "a list price": (lines("{0},{1},{1}.99,{t}", "customer_id,product_id,price,timestamp"), PAIRS),
    "a date between the ids": (lines("{0},19-04-2023,{1}", "Member_number,Date,itemDescription"), PAIRS),
    "dislikes": (lines("{},{},like", "user,item,event") + "1,999,dislike\n", PAIRS | {("1", "999", 1)}),
    "a note below": (CLEAN + "\nSource: our own survey\n", TRIPLES),
    "blocks": (blocks("\n"), TRIPLES),
    "blocks with CRLF": (blocks("\r\n"), TRIPLES),
    "libFM": (lines("{2} {0}:1 {1}:1"), TRIPLES),
    "reviews": ("\n".join(review(*entry) for entry in RATINGS), TRIPLES),
    "a count": (lines("{}\t{}\tmorning\t{n}\t{}", "user\titem\tdaytime\tcity\tcnt"), TRIPLES),
    "a constant": (lines("{} {} {} 0"), TRIPLES),
    "a constant and times": (lines("{},{},{},web,{t}"), TRIPLES),
    "a stray cell": (lines("{},{},{},", "who,what,hours,").replace(",\n2,", ",x\n2,", 1), TRIPLES),
    "a zip": (as_zip({"README.txt": "Hello", "d/about.html": "<p>", "d/d.csv": CLEAN}), TRIPLES),
    "labels": (survey(QUALTRICS, "2024-03-04,{},{},{},{},{}"), QUESTIONS),
    "one unit": (survey("name,Q1,Q2,Q3,Q4\n,,$,,", "{},{},{},{},{}"), QUESTIONS),
    "units": (survey("name,Q1,Q2,Q3,Q4\n,kg,m,m,s", "{},{},{},{},{}"), QUESTIONS),
    "a total": (CLEAN + "Total,,16\n", TRIPLES),
    "a short total": (lines("{} {} {}") + "Sum: 16\n", TRIPLES),
    "a total with no header": (lines("{};{};{};{t}") + ";Grand total;16;\n", TRIPLES),
    "totals with ids": (
        survey("store,quarter,sales", "{0},Q1,{1}00\n{0},Q2,{2}00")
        + "".join(f"Kaikki,Q{k + 1},{sum(own[k] for own in ANSWERS.values())}00\n" for k in (0, 1)),
        {(name, quarter, 100 * value) for name, quarter, value in cells("Q1", "Q2")},
    ),
    "a count of customers": (
        lines("s{0},2023-01-{0:02},{2}", "store,date,customers"),
        {(f"s{user}", f"2023-01-{user:02}", value) for user, _, value in RATINGS},
    ),
    "a time between the ids, and a constant": (lines("{0},2014-04-07T10:51:09Z,{1},0"), PAIRS),
    "true and false": (
        "user,item,liked\n" + "".join(f"{user},{item},{value > 3}\n" for user, item, value in RATINGS),
        {(user, item, value > 3) for user, item, value in TRIPLES},
    ),
    "negatives as in accounts": (
        survey("name,Q1,Q2,Q3,Q4", "{},({}.00),{}.00-,({}.0),{}.0-"),
        {(name, question, -value) for name, question, value in QUESTIONS},
    ),
    "a question of several parts": (
        survey("id,Q1,Q2,Rate,\n,Response,Response,food,view", "{},{},{},{},{}"),
        cells("Q1", "Q2", "Rate food", "Rate view"),
    ),
    "a sheet's total": (as_xlsx([*RATINGS, ("TOTAL", None, 16)]), TRIPLES),
}


@pytest.mark.parametrize("form", READ_AT_ONCE)
def test_an_ordinary_file_needs_no_options(form):
    content, right = READ_AT_ONCE[form]
    reading = read(content, {"line_bytes": 200})
    assert set(entries(reading)) == right
    assert not reading.warnings


def complaint(content, code):
    refusal = refused(content)
    assert refusal.code == code
    return refusal.detail


def advised(detail, about):
    """The options in the message's first sentence that has any, and has the words `about`."""
    sentences = (each for each in detail.split(". ") if about in each)
    settings = next(
        filter(None, (re.findall(r"`(\w+)=([^`]*)`", each.split("; or")[0]) for each in sentences))
    )
    options = dict(settings)
    return options | {
        name: [value for each, value in settings if each == name]
        for name in options.keys() & {"ignore_fields", "missing"}
    }


INDEXED = list(zip(range(5, 500, 3), *zip(*RATINGS, strict=True), strict=False))
# The file, the code of its refusal, words of the advice that fits, and its entries.
ADVISED = {
    "two years": (survey("Land,2000,2001", "{},{},{}"), "ambiguous_layout", "grid", cells("2000", "2001")),
    "texts": (
        survey(
            "name,Level,Q1,Q2,Q3,Q4,Why & how?,Town", "{0},low,{1},{2},{3},{4},as {0} says,${1}.5"
        ).replace("low", "high", 2),
        "text_field",
        "",
        QUESTIONS,
    ),
    "two questions": (
        survey("name,Taste,Price", "{},{},{}"),
        "ambiguous_layout",
        "",
        cells("Taste", "Price"),
    ),
    "a series of visitors": (
        "date,visitors,degrees\n" + "".join(f"2024-01-0{n},{100 + n},{n}.5\n" for n in range(1, 8)),
        "ambiguous_layout",
        "",
        {
            (f"2024-01-0{n}", *own)
            for n in range(1, 8)
            for own in (("visitors", 100 + n), ("degrees", n + 0.5))
        },
    ),
    "visitors who have not signed in": (
        lines("NA;{};{};{t}", "userId;sessionId;itemId;timestamp"),
        "ambiguous_layout",
        "",
        PAIRS,
    ),
    "a log that says true or false": (
        lines("{0},{1},true,{t}", "user,item,mobile,timestamp").replace("true", "false", 9),
        "ambiguous_layout",
        "purchases",
        PAIRS,
    ),
    "a log with no names": (
        lines("{0},{1},7{1},view,{t}").replace("view", "buy", 9),
        "ambiguous_layout",
        "interactions",
        PAIRS,
    ),
    "two bare questions": (survey("", "{},{},{}"), "ambiguous_layout", "", cells("0", "1")),
    "values second": (lines("{0},{2},{1}"), "ambiguous_layout", "", TRIPLES),
    "values first": (lines("{2},{0},{1}", "mark,who,what"), "ambiguous_layout", "", TRIPLES),
    "text last": (lines("{0},{2},B{1}"), "ambiguous_layout", "", {(u, f"B{i}", v) for u, i, v in TRIPLES}),
    "a price that varies": (
        lines("{},{},{n}.5", "customer,product,price"),
        "ambiguous_layout",
        "purchases",
        PAIRS,
    ),
    "a further field": (lines("{},{},{},{n}"), "ambiguous_layout", "", TRIPLES),
    "rivals": (lines("{},{},{},{n}", "user,item,stars,score"), "ambiguous_layout", "", TRIPLES),
    "an empty id": (CLEAN + ",,\n,stray,\n", "empty_id", "", TRIPLES),
    "a short line": (CLEAN + "5,101\n", "short_line", "", TRIPLES),
    "a marker": (CLEAN + "5,200,n.a.\n", "bad_value", "", TRIPLES),
    "a field of markers": (
        survey("name,Q1,Q2,Q3,Q4,Q5", "{},{},{},{},{},..") + "Gus,..,..,..,..,..\n",
        "bad_value",
        "",
        QUESTIONS,
    ),
    "an index": (lines("{n},{},{},{}", ",patient,test,result"), "ambiguous_layout", "", TRIPLES),
    "an index read back": (lines("{n},{},{},{}", "Unnamed: 0,a,b,c"), "ambiguous_layout", "", TRIPLES),
    "an index in Parquet": (
        as_parquet(dict(zip(["__index_level_0__", "a", "b", "c"], zip(*INDEXED, strict=True), strict=True))),
        "ambiguous_layout",
        "",
        TRIPLES,
    ),
    "two tables": (as_zip({"a.csv": CLEAN, "b.csv": "x"}), "ambiguous_member", "", TRIPLES),
}


@pytest.mark.parametrize("form", ADVISED)
def test_following_the_advice_gives_the_right_matrix(form):
    content, code, about, right = ADVISED[form]
    reading = read(content, **advised(complaint(content, code), about))
    assert set(entries(reading)) == right


def test_text_fields_are_all_named_beside_the_layout_that_keeps_them():
    detail = refused(ADVISED["texts"][0]).detail
    assert "'Level', 'Town'" in detail and "`layout=table`" in detail


def test_the_answer_says_which_rival_names_lost():
    told = read(READ_AT_ONCE["reviews"][0]).read_as
    assert (told["value_field"], told["left_out"]) == ("overall", ["reviewerName", "vote"])
    assert "'rating', 'Rating'" in refused(lines("{},{},{},{n}", "user,item,rating,Rating")).detail


def test_features_that_are_not_a_row_and_a_column_are_refused_by_the_name_of_their_format():
    assert "libFM" in refused("1 3:0.5 7:1 9:2\n0 1:1\n").detail
    assert refused("4 0:1 7:1\n" * 3 + "2 1:1 7:1 9:1\n").line == 4


@pytest.mark.parametrize(
    "text",
    [
        lines("{},{},{}"),
        lines("{},{},{n}"),
        "".join(f"{user},{item},{user * 97 + item}\n" for user in range(30) for item in range(1, 6)),
        "ann,101,4\nbob,102,3\ncy,101,5\ndi,103,1\n",
        ",a,b,c\n3,1,4,2\n7,2,4,5\n8,5,1,1\n12,1,3,3\n",
    ],
    ids=range(5),
)
def test_plain_files_raise_no_doubt(text):
    assert read(text).warnings == []


def test_a_first_row_of_unknown_answers_is_no_line_of_labels():
    assert refused("name,a,b,c\nann,x,x,x\nbob,1,x,2\ncy,1,2,3\ndi,1,2,3\n").code == "bad_value"


def test_a_field_of_flags_named_person_is_no_id():
    names = ["barn", "beach", "boat", "cabin", "cliff", "lake", "person", "tree"]
    body = "".join(f"E{n},Title {n},{','.join(f'{n * 37 % 256:08b}')}\n" for n in range(20))
    reading = read(f"episode,title,{','.join(names)}\n{body}")
    assert (reading.column_ids, len(reading.values)) == (names, 160)


def test_a_total_among_triples_stays_if_asked_and_in_our_own_downloads():
    text = READ_AT_ONCE["totals with ids"][0]
    assert "Kaikki" in read(text, totals="keep").row_ids
    assert "Kaikki" in read(text.replace("store,quarter,sales", "row,column,value")).row_ids


def test_a_column_of_triples_is_a_total_by_its_sums_and_not_by_its_name():
    pattern = "{0},a,{1}\n{0},b,{2}\n{0},c,{3}\n{0},protein total,{4}\n"
    for extra, count in (0, 3), (50, 4):
        body = (pattern.format(name, *own[:3], sum(own[:3]) + extra) for name, own in ANSWERS.items())
        assert len(read("patient,test,value\n" + "".join(body)).column_ids) == count


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("Price,Size,Lot", "{few},{n}7,{n}9"),
        ("Insul,Temp,Gas", "{side},{n}.5,{n}.25"),
        ("Pulse,Time,Day", "7{n},{side},Day{n}"),
    ],
)
def test_three_fields_of_records_are_not_stored_as_triples(header, pattern):
    body = (pattern.format(n=n, few=900 + max(n, 1), side="ab"[n % 2]) + "\n" for n in range(24))
    assert "`layout=table`" in complaint(f"{header}\n{''.join(body)}", "ambiguous_layout")


@pytest.mark.parametrize(
    ("header", "pattern"), [("year,rate,inf,gdp", "{0},1,2,3"), ("y,arm,dose,week,site", "{1},a,hi,{0},s")]
)
def test_a_name_that_could_be_a_cell_does_not_hide_a_header(header, pattern):
    body = "".join(pattern.format(n, "yn"[n % 2]) + "\n" for n in range(20))
    reading = read(f"{header}\n{body}", layout="table")
    assert reading.read_as["header"] and len(reading.row_ids) == 20


def test_a_loss_of_ten_is_no_marker():
    text = "name,gain,age,score\n" + "".join(
        f"p{n},{5 * n if n > 3 else -10},{n + 20},{n}\n" for n in range(20)
    )
    assert read(text).values.min() == -10
