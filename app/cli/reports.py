"""Matrices, jobs, versions, comparisons and a table's errors, written out for people."""

from collections.abc import Callable, Iterable

from app.cli.console import ABSENT, number, plural, say, say_table
from app.client import Json

LIST_FIGURES = ("ndcg", "recall", "coverage")
ERRORS = {"rmse": "RMSE", "mae": "MAE", "relative": "relative", "log_loss": "log loss", "auc": "AUC"}
# A smaller gain than this share is within what another draw of hidden cells would change.
LEAST_GAIN = 0.02
MOST_SHOWN = 100


def measured(result: Json) -> tuple[str, Json, Json]:
    """Return the part that was scored (test, or else validation), its errors, and the baseline's."""
    for part in ("test", "validation"):
        errors = (result["metrics"] or {}).get(part) or {}
        if errors.get("rmse") is not None:
            return part, errors, result["baseline"][part]
    return ABSENT, {}, {}


def gain(errors: Json, baseline: Json, metric: str = "rmse") -> str:
    """Say how much better or worse than the baseline an error is."""
    if metric not in errors or not baseline.get(metric):
        return ABSENT
    share = 1 - errors[metric] / baseline[metric]
    named = "" if metric == "rmse" else f" ({ERRORS[metric]})"
    return f"{abs(share):.2%} {'better' if share >= 0 else 'worse'}{named}"


def ranked(result: Json) -> tuple[str, Json, Json]:
    """Return the part that was scored, the figures of the ranker's lists, and those of the popular list."""
    ranking = result.get("ranking") or {}
    for part in ("test", "validation"):
        if ranking.get(part, {}).get("rows"):
            return part, ranking[part], ranking["popular"][part]
    return ABSENT, {}, {}


def say_matrix(matrix: Json) -> None:
    values = matrix["values"]
    say(
        f"{matrix['name']}, revision {matrix['revision']}: "
        f"{plural(matrix['entries'], 'entry', 'entries')} in "
        f"{plural(matrix['rows'], 'row')} and {plural(matrix['columns'], 'column')} "
        f"({100 * matrix['density']:.3g}% known)"
    )
    interactions = matrix.get("kind") == "interactions"
    if matrix.get("added") is not None:
        fate = "counted again" if interactions else "overwritten"
        say(f"{matrix['added']:,} added, {matrix['overwritten']:,} {fate}")
    if interactions:
        often = "once" if values["max"] == 1 else f"up to {values['max']:,.0f} times"
        say(f"Interactions, with no values; a pair occurs {often}")
    elif matrix.get("kind") == "table":
        say("A table: each number is a column, and so is each level of a category")
    else:
        say(f"Values from {values['min']:g} to {values['max']:g}, mean {values['mean']:.4g}")
    if matrix["symmetric"]:
        say("Symmetric: (a, b) and (b, a) are one entry")
    if matrix["observations"] > matrix["entries"] or matrix["actions"]:
        actions = ", ".join(f"{count:,} {name}" for name, count in matrix["actions"].items())
        say(plural(matrix["observations"], "observation") + (actions and f": {actions}"))
    if times := matrix.get("times"):
        say(f"Times from {times['first']} to {times['last']}")
    say_reading(matrix["read_as"])


def say_reading(read_as: Json) -> None:
    if told := [f"{name} {value!r}" for name, value in read_as.items() if value not in (None, [])]:
        say(f"Read with {', '.join(told)}")


def say_job(job: Json) -> None:
    result = job["result"]
    if job["state"] != "succeeded":
        cause = f": {job['error']['detail']}" if job["error"] else "."
        say(f"Job {job['id']} ({job['kind']}) is {job['state']}{cause}")
    elif job["kind"] == "compare":
        _say_comparison(result)
    elif job["kind"] == "evaluate":
        _say_evaluation(result)
    elif job["kind"] == "erase":
        _say_erasure(result)
    else:
        _say_outcome(result)
    if left_out := (result or {}).get("left_out"):
        _say_left_out(left_out)


def _say_erasure(result: Json) -> None:
    say(
        f"Erased. Revisions deleted: {len(result['revisions'])}. Versions deleted: {len(result['versions'])}."
    )
    for new in result["replacements"]:
        say(f"{new['model']}, version {new['version']}, was trained without the ids, and is live.")


def _say_left_out(left_out: Json) -> None:
    if left_out["count"]:
        say(f"Values that lie far from the rest were left out: {left_out['count']:,}.")
    if left_out["entries"]:
        say_table(("row", "column", "value"), left_out["entries"])


def say_versions(versions: list[Json]) -> None:
    has_rankers = any(version.get("ranking") for version in versions)
    has_errors = not has_rankers or any(version["metrics"] for version in versions)
    has_transforms = any(version["recipe"].get("transform", "none") != "none" for version in versions)
    shown = _shown(measured(version)[1] for version in versions)

    def row(version: Json) -> list[object]:
        part, errors, baseline = measured(version)
        list_part, own, popular = ranked(version)
        cells = [version["version"], version["algorithm"], version["parent"], part if errors else list_part]
        if has_transforms:
            cells.append(str(version["recipe"]["transform"]))
        if has_errors:
            metric = (version["recipe"]["refine"] or {}).get("metric", "rmse")
            cells += [*_errors(errors, shown), gain(errors, baseline, metric)]
        if has_rankers:
            ranking = version["ranking"]
            ranker = ranking and f"{ranking['algorithm']}@{ranking['k']}"
            cells += [ranker, number(own.get("ndcg")), number(popular.get("ndcg"))]
        return [*cells, ("live, pinned" if version["pinned"] else "live") if version["live"] else None]

    header = ["version", "algorithm", "parent", "scored on"]
    header += ["transform"] if has_transforms else []
    header += [*shown.values(), "against baseline"] if has_errors else []
    header += ["ranker", "NDCG", "popular NDCG"] if has_rankers else []
    say_table([*header, "state"], map(row, versions))


def _shown(found: Iterable[Json | None]) -> dict[str, str]:
    """Return the metrics to show, with their titles. All versions have the first two."""
    given = {name for errors in found if errors for name in errors if errors[name] is not None}
    return {name: title for name, title in ERRORS.items() if name in given | {"rmse", "mae"}}


def _errors(errors: Json, shown: Iterable[str]) -> list[str]:
    return [number(errors.get(name)) for name in shown]


def _say_lists(ranking: Json, parts: tuple[str, ...]) -> None:
    lists = {"ranker": ranking, "popular": ranking["popular"]}
    if again := ranking.get("with_repeats"):
        lists |= {"with repeats": again, "popular, with repeats": again["popular"]}
    rows = [
        (part, name, *(number(figures[figure]) for figure in LIST_FIGURES), figures["rows"])
        for part in parts
        for name, own in lists.items()
        if (figures := own[part]).get("rows")
    ]
    if rows:
        k = ranking["k"]
        say_table(("part", "list", f"NDCG@{k}", f"recall@{k}", "coverage", "rows"), rows)
    else:
        say("There are no liked entries that the ranker has not learned from, so its lists have no figures.")


def _say_evaluation(result: Json) -> None:
    if result["metrics"]:
        parts = ((part, errors) for part, errors in result["metrics"].items() if errors)
        shown = _shown(result["metrics"].values())
        rows = ((part, *_errors(errors, shown), errors.get("entries", 0)) for part, errors in parts)
        say_table(("pairs", *shown.values(), "entries"), rows)
    if result.get("trained_on"):
        say(f"Entries that the version was trained on were not scored: {result['trained_on']:,}.")
    if result.get("ranking"):
        _say_lists(result["ranking"], ("all",))


def _say_outcome(result: Json) -> None:
    version = f"{result['model']}, version {result['version']}"
    if result["versions"]:
        state = "is live" if result["promoted"] else f"is not live: {result['promotion_reason'].rstrip('.')}"
        say(f"{version}, made in {result['seconds']:.1f} s, {state}.")
    else:
        say(f"No round improved on {version}, so no version was made.")
    if result.get("chosen"):
        say(result["chosen"])
    if result.get("table"):
        say_fields(result["table"]["fields"])
        return
    shown = _shown(result["metrics"].values())
    rows = [
        (part, *_errors(errors, shown), *_errors(result["baseline"][part], shown), errors["entries"])
        for part, errors in result["metrics"].items()
        if errors
    ]
    if rows:
        say_table(
            ("part", *shown.values(), *(f"baseline {title}" for title in shown.values()), "entries"), rows
        )
    if result.get("ranking"):
        _say_lists(result["ranking"], ("validation", "test"))


def _say_comparison(report: Json) -> None:
    recipes, baseline = report["recipes"], report["baseline"]
    has_rankers = any(recipe.get("ranking") for recipe in recipes)
    shown = _shown(recipes) if baseline else {}

    def spread(figure: Json | None) -> str:
        if figure is None:
            return ABSENT
        return number(figure["mean"]) + (f" ± {figure['std']:.2g}" if figure["std"] else "")

    def mean(figure: Json, digits: int) -> str | None:
        return None if figure["mean"] is None else f"{figure['mean']:.{digits}f}"

    def figures(recipe: Json) -> list[str]:
        cells = [recipe.get(name) for name in shown]
        if has_rankers:
            own = recipe.get("ranking") or {}
            cells += [own.get("ndcg"), own.get("popular", {}).get("ndcg"), own.get("recall")]
        return [spread(cell) for cell in cells]

    rows = [
        (
            recipe["name"],
            *figures(recipe),
            mean(recipe["iterations"], 0),
            mean(recipe["seconds"], 2),
            f"{recipe['wins']}/{recipe['losses']}",
            f"{recipe['friedman_rank']:.2f}",
        )
        for recipe in recipes
    ]
    if baseline:
        rows.append(("baseline", *figures(baseline), *[None] * 4))
    header = ["recipe", *shown.values()]
    header += ["NDCG", "popular NDCG", "recall"] if has_rankers else []
    say_table([*header, "iterations", "seconds", "wins/losses", "rank"], rows)
    test = "" if report["friedman_p"] is None else f"; Friedman's test gives p = {report['friedman_p']:.2g}"
    what = "Figures" if has_rankers else "Errors"
    say(f"{what} on the {report['part']} entries, over {plural(len(report['seeds']), 'seed')}{test}.")


def say_fields(fields: list[Json], tell: Callable[[str], None] = say) -> None:
    """Say how well each field of a table is filled."""
    if all(field["error"] is None for field in fields):
        tell("There are too few known cells to hide any, so the fills' error is not known.")
        return
    tell("Errors on known cells that were hidden from training (for a number, the RMSE in its own units):")
    say_table(
        ("field", "cells", "error", "mean or commonest level", ""),
        map(_field_line, fields[:MOST_SHOWN]),
        tell,
    )
    if rest := fields[MOST_SHOWN:]:
        better = sum(map(_is_better, rest))
        tell(f"Of {plural(len(rest), 'more field')}, {better:,} did better than that. --json has them all.")


def _is_better(field: Json) -> bool:
    return field["error"] is not None and field["error"] < (1 - LEAST_GAIN) * field["baseline"]


def _field_line(field: Json) -> list[str | None]:
    error, baseline = field["error"], field["baseline"]
    if error is None:
        return [field["name"], f"{field['cells']:,}", None, None, "too few cells to tell"]
    spell = "{:.0%} wrong".format if field["kind"] == "category" else _amount
    plain = "the commonest level" if field["kind"] == "category" else "the mean"
    verdict = f"{1 - error / baseline:.0%} lower" if _is_better(field) else f"no better than {plain}"
    return [field["name"], f"{field['cells']:,}", spell(error), spell(baseline), verdict]


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
