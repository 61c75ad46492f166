from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from tests.fuzz.fuzz_readers import check, seeds


def test_every_fuzzing_seed_and_its_first_half_is_read_or_clearly_refused(tmp_path):
    for seed in seeds():
        check(seed, tmp_path)
        check(seed[: len(seed) // 2], tmp_path)


def test_the_escape_mark_alone_is_a_title_and_not_a_header(tmp_path):
    (tmp_path / "file").write_text("a2bas:escaped\n'a,b,1\nc,d,2\n")
    reading = read_file(tmp_path / "file", ReadOptions(), ReadLimits(1 << 20, 4096, 64, 100))
    assert (reading.row_ids, reading.values.tolist()) == (["'a", "c"], [1, 2])
