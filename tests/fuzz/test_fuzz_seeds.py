from tests.fuzz.fuzz_readers import check, seeds


def test_every_fuzzing_seed_and_its_first_half_is_read_or_clearly_refused(tmp_path):
    for seed in seeds():
        check(seed, tmp_path)
        check(seed[: len(seed) // 2], tmp_path)
