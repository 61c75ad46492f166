"""Where an appended file goes: on the newest revision or in place of its file, and perhaps only once."""

from collections.abc import Callable
from dataclasses import replace

from app.errors import Problem
from app.matrices.revisions.publisher import PendingRevision, Publisher, open_for_change
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.store import Revision, find_revision

# A revision's summary has the start of the digest of so many of its newest files.
FILES_REMEMBERED, DIGEST_LENGTH = 50, 16


def with_file(files: list[str], digest: str) -> list[str]:
    return [*files, digest[:DIGEST_LENGTH]][-FILES_REMEMBERED:]


def append_file(
    publisher: Publisher,
    name: str,
    work_out: Callable[[StoredMatrix], PendingRevision],
    corrects: int | None = None,
    refuses_repeat: bool = False,
) -> Revision:
    """Publish the append that `work_out` drafts. A correction is one revision, so it is whole or absent."""

    def attempt(newest: Revision) -> Revision:
        base = _before_file(publisher, name, newest, corrects) if corrects else newest
        files = base.summary.get("files", [])
        if refuses_repeat and publisher.content[:DIGEST_LENGTH] in files:
            detail = f"This file is in {name!r} already. To add it once more, set `on_repeat=add`."
            raise Problem(409, "repeated_file", detail)
        pending = work_out(open_for_change(publisher.database, base.id))
        draft = replace(
            pending.draft,
            summary=pending.draft.summary | {"files": with_file(files, publisher.content)},
            report=pending.draft.report | ({"added_to": base.number} if corrects else {}),
        )
        return publisher.publish_pending(name, newest, replace(pending, draft=draft))

    return publisher.on_newest(name, attempt)


def _before_file(publisher: Publisher, name: str, newest: Revision, number: int) -> Revision:
    """The revision that the file of revision `number` was added to."""
    if newest.number != number:
        detail = f"The newest revision is {newest.number} and not {number}, so nothing was corrected."
        raise Problem(409, "not_correctable", detail)
    if newest.change != "append" or newest.events:
        raise Problem(409, "not_correctable", f"No file was added in revision {number}.")
    with publisher.database.read() as connection:
        return find_revision(connection, name, newest.report.get("added_to", number - 1))
