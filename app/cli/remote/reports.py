"""Matrices, jobs, versions and comparisons, written out for people."""

from app.cli.remote.client import Json
from app.cli.remote.display import ABSENT, number, plural, say, say_table


def measured(result: Json) -> tuple[str, Json, Json]:
    """The part that was scored (test, or failing that validation), its errors, and the baseline's."""
    for part in ("test", "validation"):
        errors = (result["metrics"] or {}).get(part) or {}
        if errors.get("rmse") is not None:
            return part, errors, result["baseline"][part]
    return ABSENT, {}, {}


def gain(errors: Json, baseline: Json) -> str:
    if not errors or not baseline.get("rmse"):
        return ABSENT
    share = 1 - errors["rmse"] / baseline["rmse"]
    return f"{abs(share):.2%} {'better' if share >= 0 else 'worse'}"


def say_matrix(matrix: Json) -> None:
    values = matrix["values"]
    say(
        f"{matrix['name']}, revision {matrix['revision']}: "
        f"{plural(matrix['entries'], 'entry', 'entries')} in "
        f"{plural(matrix['rows'], 'row')} and {plural(matrix['columns'], 'column')} "
        f"({100 * matrix['density']:.3g}% known)"
    )
    if matrix.get("added") is not None:
        say(f"{matrix['added']:,} added, {matrix['overwritten']:,} overwritten")
    say(f"Values from {values['min']:g} to {values['max']:g}, mean {values['mean']:.4g}")
    read_as = (f"{name} {value!r}" for name, value in matrix["read_as"].items() if value not in (None, []))
    say(f"Read with {', '.join(read_as)}")


def say_job(job: Json) -> None:
    result = job["result"]
    if job["state"] != "succeeded":
        cause = f": {job['error']['detail']}" if job["error"] else "."
        say(f"Job {job['id']} ({job['kind']}) is {job['state']}{cause}")
    elif job["kind"] == "compare":
        _say_comparison(result)
    elif job["kind"] == "evaluate":
        parts = ((part, errors or {}) for part, errors in result["metrics"].items())
        rows = ((part, *_errors(errors), errors.get("entries", 0)) for part, errors in parts)
        say_table(("pairs", "RMSE", "MAE", "entries"), rows)
    else:
        _say_outcome(result)


def say_versions(versions: list[Json]) -> None:
    def row(version: Json) -> tuple[object, ...]:
        part, errors, baseline = measured(version)
        state = ("live, pinned" if version["pinned"] else "live") if version["live"] else None
        facts = (version["version"], version["algorithm"], version["parent"], part)
        return (*facts, *_errors(errors), gain(errors, baseline), state)

    header = ("version", "algorithm", "parent", "scored on", "RMSE", "MAE", "against baseline", "state")
    say_table(header, map(row, versions))


def _errors(errors: Json) -> tuple[str, str]:
    return number(errors.get("rmse")), number(errors.get("mae"))


def _say_outcome(result: Json) -> None:
    version = f"{result['model']}, version {result['version']}"
    if result["versions"]:
        state = "is live" if result["promoted"] else f"is not live: {result['promotion_reason'].rstrip('.')}"
        say(f"{version}, made in {result['seconds']:.1f} s, {state}.")
    else:
        say(f"No round improved on {version}, so no version was made.")
    rows = [
        (part, *_errors(errors), *_errors(result["baseline"][part]), errors["entries"])
        for part, errors in result["metrics"].items()
        if errors
    ]
    if rows:
        say_table(("part", "RMSE", "MAE", "baseline RMSE", "baseline MAE", "entries"), rows)


def _say_comparison(report: Json) -> None:
    def spread(figure: Json) -> str:
        return number(figure["mean"]) + (f" ± {figure['std']:.2g}" if figure["std"] else "")

    def mean(figure: Json, digits: int) -> str | None:
        return None if figure["mean"] is None else f"{figure['mean']:.{digits}f}"

    rows = [
        (
            recipe["name"],
            spread(recipe["rmse"]),
            spread(recipe["mae"]),
            mean(recipe["iterations"], 0),
            mean(recipe["seconds"], 2),
            f"{recipe['wins']}/{recipe['losses']}",
            f"{recipe['friedman_rank']:.2f}",
        )
        for recipe in report["recipes"]
    ]
    baseline = (
        "baseline",
        spread(report["baseline"]["rmse"]),
        spread(report["baseline"]["mae"]),
        *[None] * 4,
    )
    say_table(("recipe", "RMSE", "MAE", "iterations", "seconds", "wins/losses", "rank"), [*rows, baseline])
    test = "" if report["friedman_p"] is None else f"; Friedman's test gives p = {report['friedman_p']:.2g}"
    say(f"Errors on the {report['part']} entries, over {plural(len(report['seeds']), 'seed')}{test}.")
