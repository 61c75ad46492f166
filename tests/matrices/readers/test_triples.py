import pytest

from app.matrices.readers.cells import clean_id
from app.matrices.revisions.uploads import duplicates_warning
from core.matrix import Matrix
from tests.matrices.readers.files import entries, read, refused, warned

BODY = "zoë,m1,4.5\nbob,m2,-3\nzoë,m2,0\ncy,m1,2\n"
CLEAN = "user,item,rating\n" + BODY
RIGHT = [("zoë", "m1", 4.5), ("bob", "m2", -3), ("zoë", "m2", 0), ("cy", "m1", 2)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def reordered(header, pattern):
    return header + "\n" + "".join(pattern.format(*entry, n=n) + "\n" for n, entry in enumerate(RIGHT, 1))


ORDINARY = {
    "clean": CLEAN,
    "no header": BODY,
    "no final line end": CLEAN.rstrip(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "Ctrl-Z": CLEAN + "\x1a",
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n \n"),
    "rows of delimiters": ";;\n" + GERMAN.replace("\n", "\n;;\n;;;\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter on one line": CLEAN.replace("-3", "-3,"),
    "comments": "# by me, today\n% more\n" + CLEAN.replace("bob", "# a, b, c\n% x\nbob"),
    "comments between spaces": "# version 2\n" + BODY.replace(",", " ").replace("bob", "# part 2\nbob"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "My ratings\nExported 2024-01-02, by me\n\n" + CLEAN,
    "padded title": "Bewertungen;;\n" + GERMAN,
    "title of three fields": "Ratings, spring, final\n" + CLEAN,
    "title above unknown names": "Survey\nwho,what,how much\n" + BODY,
    "title of three words": "My film ratings\n" + CLEAN.replace(",", " "),
    "decimal comma": GERMAN,
    "quoted decimal comma": CLEAN.replace("4.5", '"4,5"'),
    "decimal comma between spaces": GERMAN.replace(";", " "),
    "4.50": CLEAN.replace("4.5", "4.50"),
    "4.5e0": CLEAN.replace("4.5", "4.5e0"),
    "+4.5": CLEAN.replace("4.5", "+4.5"),
    "Unicode minus": CLEAN.replace("-", "−"),
    "spaces round fields": CLEAN.replace(",", " ,  ").replace("\n", " \n"),
    "tab": CLEAN.replace(",", "\t"),
    "pipe": CLEAN.replace(",", "|"),
    "double colon": BODY.replace(",", "::"),
    "runs of spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "spaces and tabs": CLEAN.replace(",", " \t "),
    "quotes": reordered('"user","item","rating"', '"{}","{}","{}"'),
    "quotes after spaces": reordered("user, item, rating", '"{}", "{}" , {}'),
    "single quotes": reordered("'user','item','rating'", "'{}','{}',{}"),
    "MovieLens": reordered("userId,movieId,rating,timestamp", "{},{},{},96498270{n}"),
    "Book-Crossing": reordered("User-ID;ISBN;Book-Rating", "{};{};{}"),
    "another case and order": reordered("RATING,Title,MOVIE_ID,USERID", "{2},Heat,{1},{0}"),
    "header as a comment": reordered("# item user rating", "{1} {0} {2}"),
    "pandas index": reordered(",user,item,rating", "{n},{},{},{}"),
    "R write.csv": reordered('"","user","item","rating"', '"{n}","{}","{}",{}'),
    "R write.table": reordered('"user" "item" "rating"', '"{n}" "{}" "{}" {}'),
    "unknown names": "who,what,how much\n" + BODY,
    "Unix times": reordered("", "{}\t{}\t{}\t88125094{n}"),
    "Unix times with unknown names": reordered("a,b,c,d", "{},{},{},88125094{n}"),
    "pandas' own header": "0,1,2\n" + BODY,
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_as_its_clean_form(form):
    assert entries(read(ORDINARY[form])) == RIGHT


def test_a_clean_file_has_no_warnings_and_says_how_it_was_read():
    reading = read(GERMAN)
    assert reading.warnings == []
    assert (reading.row_ids, reading.column_ids) == (["zoë", "bob", "cy"], ["m1", "m2"])
    assert reading.read_as == {
        "format": "delimited",
        "encoding": "utf-8",
        "delimiter": ";",
        "decimal": ",",
        "header": True,
        "layout": "triples",
        "row_field": "user",
        "column_field": "item",
        "value_field": "rating",
    }


def test_pandas_own_header_is_no_entry_unless_told():
    assert entries(read("0,1,2\n5,6,3\n")) == [("5", "6", 3)]
    assert refused("0,1,2\n0,6,3\n5,1,4\n").code == "ambiguous_header"
    assert entries(read("0,1,2\n5,6,3\n", header=False)) == [("0", "1", 2), ("5", "6", 3)]


def test_a_first_entry_with_words_for_ids_is_no_header():
    assert entries(read("a,b,4.5\n1,2,3\n")) == [("a", "b", 4.5), ("1", "2", 3)]


@pytest.mark.parametrize("text", ["#tag,m1,4\nbob,m1,3\n", "bob,m1,3\n#tag,m1,4\n", "#tag m1 4\n#b m1 3\n"])
def test_a_line_that_starts_with_a_hash_but_is_an_entry_is_kept(text):
    reading = read(text)
    assert ("#tag", "m1", 4) in entries(reading) and len(reading.values) == 2
    assert not reading.warnings


def test_values_that_could_all_be_thousands_are_refused_naming_decimal():
    text = "a;x;1.234\nb;x;12.500\nc;x;900\n"
    assert refused(text).code == "ambiguous_decimal" and "`decimal`" in refused(text).detail
    assert read(text, decimal=",").values.tolist() == [1234, 12500, 900]
    assert entries(read(text, decimal="."))[0] == ("a", "x", 1.234)
    assert refused("a\tx\t1,234\nb\tx\t12\n").code == "ambiguous_decimal"


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["1 234,5", "1'000"], [1234.5, 1000]),
    ],
)
def test_another_value_settles_the_decimal_mark_wherever_it_stands(cells, values):
    text = f"a;x;{cells[0]}\n" + "b;x;1\n" * 600 + f"c;x;{cells[1]}\n"
    found = entries(read(text, {"line_bytes": 500}))
    assert [found[0][2], found[-1][2]] == values


@pytest.mark.parametrize("text", ["1,2,3,4\n1,3,5,7\n", "a,b,c,d\n1,2,3,4\n5,6,7,8\n", "u,x,4,7\nu,y,3,1\n"])
def test_more_fields_and_no_way_to_tell_is_refused_listing_the_fields_and_the_option(text):
    refusal = refused(text)
    assert refusal.code == "ambiguous_layout"
    assert repr(text[0]) in refusal.detail and "value_field" in refusal.detail and "layout" in refusal.detail


def test_options_choose_fields_by_name_or_position():
    text = "a,b,c,d\n1,2,3,4\n5,6,7,8\n"
    assert entries(read(text, row_field="D", column_field="0", value_field="b")) == [
        ("4", "1", 2),
        ("8", "5", 6),
    ]
    assert refused(text, row_field="e").code == "unknown_field"
    assert refused(text, row_field="a", layout="grid").code == "conflicting_options"
    assert read("user,item,timestamp\n1,2,964982703\n").kind == "interactions"


def test_ids_are_distinct_text_trimmed_and_normalised():
    ids = ["007", "7", "9007199254740993", "9007199254740992", "NA", "null", "é", "🎬", "a/b", "7.0"]
    reading = read("".join(f"{each},{each},1\n" for each in ids) + "\xa0e\u0301 ,7,2\n")
    assert reading.row_ids == reading.column_ids == ids
    assert clean_id(" e\u0301\xa0") == "é"


@pytest.mark.parametrize(
    "odd", ["007", "+7", "-0", "0x7", "NA", "null", "7.0", "99999999999", "-7", "20000000"]
)
def test_an_odd_id_far_down_a_file_of_integers_keeps_its_spelling(odd):
    text = "7,7,1.5\n0,0,2\n" * 400 + f"{odd},{odd},3\n7,8,4\n"
    reading = read(text, {"line_bytes": 1000})
    assert reading.row_ids == ["7", "0", odd]
    assert entries(reading)[-2:] == [(odd, odd, 3), ("7", "8", 4)]


def test_ids_all_written_as_floats_stay_text_with_a_warning():
    reading = read("1.0,2.0,3\n2.0,2.0,4\n")
    assert reading.row_ids == ["1.0", "2.0"] and "float_ids" in warned(reading)


def test_unknown_values_are_skipped_and_counted_and_zero_is_known():
    reading = read("a,x,0\nb,x,\nc,x,NA\nd,x,NaN\ne,x,null\nf,x,2\n")
    assert entries(reading) == [("a", "x", 0), ("f", "x", 2)] and reading.row_ids == ["a", "f"]
    assert warned(reading)["missing_values"]["count"] == 4


BAD_LINES = {
    "5,6,inf": "bad_value",
    "5,6,1e39": "bad_value",
    "5,6,four": "bad_value",
    ",6,4": "empty_id",
    "5, ,4": "empty_id",
    "5,6": "short_line",
    "5,6,4,5": "long_line",
}


@pytest.mark.parametrize("line", BAD_LINES)
@pytest.mark.parametrize("before", [0, 1, 700])
@pytest.mark.parametrize("header", ["", "user,item,rating\r\n"])
def test_a_bad_line_is_refused_with_its_number_and_text_or_skipped_if_asked(line, before, header):
    text = header + "1,2,3.5\r\n" * before + f"{line}\r\n" + "2,3,4\r\n" * 5
    refusal = refused(text, {"line_bytes": 1000})
    assert (refusal.status, refusal.code, refusal.line) == (422, BAD_LINES[line], before + 1 + bool(header))
    assert line in refusal.detail
    reading = read(text, {"line_bytes": 1000}, on_bad_line="skip")
    assert len(reading.values) == before + 5 and warned(reading)["bad_lines"]["count"] == 1


def test_line_numbers_count_comments_blank_lines_and_line_breaks_in_quotes():
    assert refused('# c\n\nuser,item,rating\n"a\nb",x,1\n# d\n\nc,x,four\n').line == 8


def test_a_point_far_down_a_file_of_decimal_commas_is_not_taken_for_one():
    text = "1;2;3,5\n" * 900 + "1;3;1.234\n"
    assert read(text, {"line_bytes": 500}).values[-1] == 1234
    assert refused(text + "1;4;1.5\n", {"line_bytes": 500}, decimal=",").line == 902


def test_a_quote_that_never_closes_is_refused_and_one_inside_an_id_is_kept():
    refusal = refused('a,x,1\n"b,x,2\nc,x,3\n')
    assert (refusal.code, refusal.line) == ("unclosed_quote", 2)
    assert read('a,12" single,1\nb,"x\ny",2\n' * 50, {"line_bytes": 40}).column_ids == ['12" single', "x\ny"]


def test_unquoted_decimal_commas_in_a_comma_file_are_refused():
    assert refused("user,item,rating\n1,10,4,5\n2,11,3,5\n").code == "long_line"


def test_the_last_of_a_repeated_pair_wins_even_on_an_irregular_line():
    reading = read("a,x,1\nb,x,5\na,x,2,\nb,y,5\na,x,3\nb,x,4,\n")
    matrix = Matrix.from_codes(
        reading.row_ids, reading.column_ids, reading.rows, reading.columns, reading.values
    )
    kept = [value for i in range(16) for j in range(16) for value in matrix.block(i, j).values]
    assert sorted(kept) == [3, 4, 5]
    assert duplicates_warning(matrix.duplicates, "last")["count"] == 3


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        ("a,4.5\nb,3\n", "too_few_fields", "two fields"),
        ("title,rating\nToy Story 2,4\nDie Hard 3,5\n", "too_few_fields", "two fields"),
        ("", "empty_file", "empty"),
        ("\ufeff \n\n", "empty_file", "empty"),
        ("user,item,rating\n", "header_only", "header"),
        ("who,what,how much\n", "header_only", "header"),
        ("a,x,NA\nb,x,NA\n", "no_entries", "no known value"),
        (b"%PDF-1.7\n1 0 obj\n", "unsupported_format", "PDF"),
        (bytes(range(128)), "unsupported_format", "binary"),
        ("é,x,1\n".encode() * 99_999 + "é,y,2\n".encode("cp1252"), "bad_encoding", "Line 100000"),
    ],
    ids=range(10),
)
def test_a_file_that_holds_no_matrix_is_refused_saying_why(content, code, words):
    refusal = refused(content)
    assert (refusal.status, refusal.code) == (422, code) and words in refusal.detail


@pytest.mark.parametrize("encoding", ["shift_jis", "utf-16-be", "utf-32"])
def test_an_encoding_can_be_named(encoding):
    assert read("山田,x,1\n".encode(encoding), encoding=encoding).row_ids == ["山田"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Мария;Солярис;4\nПётр;Зеркало;5\n", "cp1251"), ("Małgorzata;książka;4\nŁukasz;żółw;5\n", "cp1250")],
)
def test_other_code_pages_need_no_option(text, encoding):
    assert entries(read(text.encode(encoding))) == entries(read(text))


@pytest.mark.parametrize("option", [{"encoding": "zlib"}, {"delimiter": "ab"}, {"delimeter": ","}])
def test_a_senseless_option_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CLEAN, **option)
