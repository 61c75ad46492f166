"""A job's share of memory, and what is said of one that does not fit in it."""

from app.errors import Problem
from app.processes.memory import LIMIT_NAME, over_memory
from app.settings import MIB


def too_large(needed_bytes: int, share: int) -> Problem:
    return over_memory(f"The job needs about {needed_bytes // MIB} MiB, and {_advice(share)}", share)


def outgrown(used_bytes: int, share: int) -> Problem:
    detail = f"The job was stopped at {used_bytes // MIB} MiB, as {_advice(share)}"
    return Problem(413, "out_of_memory", detail)


def _advice(share: int) -> str:
    return (
        f"its share of the limit {LIMIT_NAME} is {share} ({share // MIB} MiB). "
        "Use fewer factors, allow more memory, or train on a cluster."
    )
