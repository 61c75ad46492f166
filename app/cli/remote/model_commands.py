"""`a2bas predict` and `models`."""

from argparse import Namespace

from app.cli.remote.client import Client, given, route
from app.cli.remote.display import note, number, say, say_json, say_table
from app.cli.remote.failure import misuse
from app.cli.remote.pairs import fill_pairs
from app.cli.remote.reports import say_versions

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
    path = route("models", args.model, "predict")
    options = given(version=args.version, interval=args.interval, clip=args.clip, unknown=args.unknown)
    with Client.from_environment(args.url) as client:
        if args.pairs:
            fill_pairs(client, path, options, args)
            return
        answer = client.get(path, row=args.row, column=args.column, **options)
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
    with Client.from_environment(args.url) as client:
        if args.live is not None:
            body = given(version=args.live, pinned=args.pin)
            client.request("PUT", route("models", args.model, "live"), json=body)
        found = list(client.items(route("models", args.model, "versions") if args.model else "/v1/models"))
    if args.json:
        say_json({"items": found})
    elif args.model:
        say_versions(found)
    else:
        fields = ("name", "live_version", "versions", "updated_at")
        say_table(fields, ([model[field] for field in fields] for model in found))
