"""`a2bas predict` and `models`."""

from argparse import Namespace

from app.cli.remote.client import connect
from app.cli.remote.display import note, number, say, say_json, say_table
from app.cli.remote.failure import misuse
from app.cli.remote.pairs import fill_pairs
from app.cli.remote.reports import say_versions
from app.client.spelling import given

FALLBACKS = {
    "row_bias": "The model has not seen this column, so the value rests on the row alone.",
    "column_bias": "The model has not seen this row, so the value rests on the column alone.",
    "global_mean": "The model has seen neither this row nor this column, so the value is the overall mean.",
    "attributes": "The model has seen no entry of this row or column, so the answer rests on its attributes.",
}


def predict(args: Namespace) -> None:
    if (args.row is not None) if args.pairs else (args.column is None):
        raise misuse("Give either ROW and COLUMN, or --pairs FILE.")
    if not args.pairs:
        for name in ("output", "header", "row_field", "column_field", "encoding"):
            if getattr(args, name) is not None:
                raise misuse(f"--{name.replace('_', '-')} goes with --pairs.")
    options = given(version=args.version, interval=args.interval, clip=args.clip, unknown=args.unknown)
    with connect(args.url) as client:
        if args.pairs:
            fill_pairs(client, options, args)
            return
        answer = client.predict_one(args.model, args.row, args.column, **options)
    if args.json:
        say_json(answer)
        return
    if answer["basis"] in FALLBACKS:
        note(FALLBACKS[answer["basis"]])
    say(" ".join(number(answer[field]) for field in ("value", "lower", "upper") if field in answer))


def models(args: Namespace) -> None:
    if args.live is not None and not args.model:
        raise misuse("Give the model whose live version is to change.")
    if args.pin is not None and args.live is None:
        raise misuse("--pin and --no-pin go with --live.")
    with connect(args.url) as client:
        if args.live is not None:
            client.promote(args.model, args.live, pinned=args.pin)
        found = client.versions(args.model) if args.model else client.models()
    if args.json:
        say_json({"items": found})
    elif args.model:
        say_versions(found)
    else:
        fields = ("name", "live_version", "versions", "updated_at")
        say_table(fields, ([model[field] for field in fields] for model in found))
