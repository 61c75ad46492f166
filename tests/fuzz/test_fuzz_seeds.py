from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from tests.fuzz.fuzz_readers import check, seeds


def test_fuzzing_seeds_and_their_first_halves_are_read_or_clearly_refused(tmp_path):
    # Every file is tried, each with another third of the options.
    for seed in seeds()[::3]:
        check(seed, tmp_path)
        check(seed[: len(seed) // 2], tmp_path)


def test_the_escape_mark_alone_is_a_title_and_not_a_header(tmp_path):
    (tmp_path / "file").write_text("a2bas:escaped\n'a,b,1\nc,d,2\n")
    reading = read_file(tmp_path / "file", ReadOptions(), ReadLimits(1 << 20, 4096, 64, 100))
    assert (reading.row_ids, reading.values.tolist()) == (["'a", "c"], [1, 2])


def test_a_quote_after_a_space_within_a_cell_opens_nothing(tmp_path):
    (tmp_path / "file").write_text('row, column, value\ndisc 12 "wide, "x,y", 1\nb, "z", 2\n')
    reading = read_file(tmp_path / "file", ReadOptions(), ReadLimits(1 << 20, 4096, 64, 100))
    assert (reading.row_ids, reading.column_ids) == (['disc 12 "wide', "b"], ["x,y", "z"])
    # The reader and the writer of `fill` must agree on where such a record ends.
    check(b'\x160.5\t\x15row,c,o\n\n: "30\n3\x02,:2, "30\n3\x02,2,5\x10', tmp_path)
