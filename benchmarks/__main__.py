"""The command line of the benchmarks. Each prints Markdown tables."""

import argparse
from importlib import import_module
from pathlib import Path

from benchmarks.report import describe_machine

BENCHMARKS = {
    "paper": "the paper's Tables II and III and its antenna-length figures, with LIBMF, cmfrec and Surprise",
    "defaults": "no options at all, against a grid of λ and the tuned peers",
    "empty_request": "the default job's lists, intervals and probabilities, on entries never uploaded",
    "accuracy": "the preset on a fixed or a 90/10 split, against myFM and cmfrec with the same attributes",
    "unseen": "refiners and their parent on entries that were never uploaded, new ids included",
    "future": "time splits against what came later, and lists against the recently popular one",
    "upkeep": "intervals, fold-in, update and the top 10 of a million",
    "appends": "small appends and removals over HTTP, and whether they slow",
    "cold_start": "ids that are held out whole, with their attributes and without",
    "heavy_tails": "transforms and metrics on response times, from a tenth of the entries",
    "latencies": "a symmetric matrix from a tenth of its pairs, against Vivaldi and mirroring by hand",
    "repeated": "later observations of repeatedly measured pairs, against each pair's median",
    "tables": "filling a CSV table with 15% of its cells hidden, against missForest and IterativeImputer",
    "draws": "how often a regression's intervals cover, on samples of Wage with blanks, against MICE",
    "table_speed": "`a2bas complete` on 50 synthetic fields, against IterativeImputer",
    "ranking": "NDCG@10 against tuned implicit, irspack and EASE",
    "next_item": "each row's last choice, or each click of a --test file, against co-visitation",
    "buying_again": "lists with repeats for the fortnight after three cuts, against each row's most-bought",
    "large_log": "the default job on a synthetic log with 500,000 columns, and its lists",
    "ranking_speed": "a whole ranking job against implicit, and a list from a million columns",
    "ials_speed": "iALS to the same NDCG, against implicit and irspack",
    "sampling": "a Gibbs sweep with the learned prior, against myFM's",
    "speed": "epochs, time to accuracy and whole jobs, against LIBMF",
    "jobs": "the usual requests over HTTP, against another checkout of a2bas and LIBMF",
    "following": "the newest tenth of a file with times, replayed as events: following against frozen",
    "serving": "uploads, predictions, memory and start-up",
    "events": "single events from 16 clients, against a bare route that makes one durable insert",
    "growth": "epoch time and memory at 10 and 100 million synthetic entries",
    "scale": "each task's time on one core, and what 64 and 256 cores would take",
    "cluster": "Dask workers against local threads, and each process's peak memory",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    listing = "; ".join(f"{name}: {summary}" for name, summary in BENCHMARKS.items())
    parser.add_argument("benchmark", choices=BENCHMARKS, help=listing.replace("%", "%%"))
    parser.add_argument("file", nargs="?", type=Path, help="any file that a2bas reads (default: synthetic)")
    for side in ("row", "column"):
        parser.add_argument(f"--{side}-attributes", type=Path, metavar="FILE", help=f"one line a {side}")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="seeds, or timed runs")
    parser.add_argument(
        "--test", type=Path, metavar="FILE", help="for accuracy and next_item: a fixed test part"
    )
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="for jobs: another checkout")
    parser.add_argument("--postgres", metavar="URL", help="for events: a server to make databases on")
    parser.add_argument("--no-peers", action="store_true", help="leave out the peers that are other packages")
    parser.add_argument("--liked", type=float, default=4, help="for lists: the least value that is a hit")
    parser.add_argument("--uploaded", type=float, default=0.8, help="for empty_request: the share to upload")
    parser.add_argument("--appends", type=int, default=2000, help="for appends: how many of one line")
    parser.add_argument("--entries", type=int, default=10_000_000, help="size of the synthetic matrix")
    parser.add_argument(
        "--tuning-seconds", type=float, default=75, help="a peer starts no fit after this long"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="for plots and peers' results"
    )
    arguments = parser.parse_args()
    for path in (arguments.file, arguments.test, arguments.row_attributes, arguments.column_attributes):
        if path and not path.is_file():
            parser.error(f"there is no file {path}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(describe_machine(arguments.threads), end="\n\n")
    import_module(f"benchmarks.{arguments.benchmark}").run(arguments)


if __name__ == "__main__":
    main()
