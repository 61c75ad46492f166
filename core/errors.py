"""What the engine refuses or fails at, each with a stable code and a sentence for the user."""


class EngineError(Exception):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class Diverged(EngineError):
    """Training left the finite numbers."""

    def __init__(self, detail: str) -> None:
        super().__init__("diverged", detail)
        self.args = (detail,)


class DuplicateEntry(EngineError):
    """A pair was given twice where that was asked to be an error."""

    def __init__(self, row: str, column: str) -> None:
        super().__init__("duplicate_entry", f"Row {row!r} and column {column!r} are given more than once.")
        self.args = (row, column)
        self.row = row
        self.column = column


class NeedsValues(EngineError):
    """Something that predicts values was asked of interactions."""

    def __init__(self, what: str) -> None:
        detail = f"{what} needs values, but interactions have none: they can only be ranked by relevance."
        super().__init__("needs_values", detail)
        self.args = (what,)


class NeedsTimes(EngineError):
    """A split by time was asked of a matrix with no times."""

    def __init__(self) -> None:
        super().__init__(
            "needs_times",
            "A split by time needs entries with times, and this matrix has none. Upload it with a field of "
            'times, which `time_field` can name, or split by "hash".',
        )
        self.args = ()


class NeedsOrder(EngineError):
    """The sequence ranker was asked for with a split by hash."""

    def __init__(self) -> None:
        super().__init__(
            "needs_times",
            'The sequence ranker learns what comes next, so it needs entries with times, and "by": "time" in '
            "the split.",
        )
        self.args = ()


class Cancelled(Exception):
    """The caller asked the work to stop."""
