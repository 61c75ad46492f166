"""The names that people give their fields."""

import re
from collections.abc import Sequence

# Each role's names: the surest group first, and in each the plainest name.
# A name may also end in "id", "name" and the like.
_ROLES = {
    "row": (
        "row user customer cust reviewer",
        "u uid usr member client person profile rater reader visitor account student subject participant "
        "respondent patient benutzer nutzer kunde utilisateur usuario zeile",
    ),
    "column": (
        "column col item movie product isbn asin parentasin service",
        "iid mid pid book film song track artist album game anime joke business article video recipe beer "
        "app ws webservice question sku artikel produkt produit producto pelicula spalte",
        "title movietitle booktitle",
    ),
    "value": (
        "value rating bookrating movierating userrating itemrating",
        "overall stars star score val grade bewertung wert note valor valeur rate vote",
        "r data count plays playcount weight rt responsetime throughput quantity",
    ),
}
_ID_ENDINGS = ("id", "", "idx", "index", "no", "nr", "number", "key", "code", "name")
_RANKS = {
    role: {
        stem + ending: (group, ending == "name")
        for group, stems in enumerate(groups)
        for stem in stems.split()
        for ending in (("",) if role == "value" else _ID_ENDINGS)
    }
    for role, groups in _ROLES.items()
}
_PLAINNESS = {role: {name: place for place, name in enumerate(ranks)} for role, ranks in _RANKS.items()}
# Too common in grids to show that a table is triples, but enough to pick the values once it is.
_AMOUNTS = re.compile(
    r"rating|score|stars|count$|cnt|freq|amount|qty|quantity|clicks|views|plays|listens|visits|purchases"
    r"|hours|minutes|playtime|^(n|num|y|label|target|result|response|answer|correct)$"
)
_LABELS = frozenset(("id", "ids", "name", "index", "idx", "key", "label", "sample", "no", "nr", "unnamed0"))
_TIMES = frozenset(("timestamp", "ts", "date", "datetime", "unixtime", "createdat", "ratedat"))
_STAMPS = re.compile(r"ts|unixtime|epoch|.*timestamp.*")
_TIME_WORDS = re.compile(r"time|date|datum|fecha|zeit|^(when|day|dt|t|tdat|created|updated)$|ed(at|on)$")
# Of the person or the thing, and not of the entry.
_OTHER_TIMES = re.compile(r"releas|birth|publi|signup|regist|join|expir|since")
_EVENTS = re.compile(r"(event|action|activity|behaviou?r|interaction)(type|name|kind|code|id)?|type|session")
ROLES = tuple(_ROLES)


def plain_name(name: str) -> str:
    # RecBole writes a type after each name, as in `user_id:token`.
    return re.sub(r":(token|float)$|[\W_]", "", name[:100].casefold())


def find_roles(names: Sequence[str]) -> dict[str, list[int]]:
    """For each role that some name suits, the positions of the names that suit it best."""
    plain = [plain_name(name) for name in names]
    roles = {}
    for role, ranks in _RANKS.items():
        found = {position: ranks[name] for position, name in enumerate(plain) if name in ranks}
        if found:
            best = min(found.values())
            roles[role] = [position for position, rank in found.items() if rank == best]
    return roles


def plainness(name: str, role: str) -> int:
    """Of names that suit a role equally, the plainest has the lowest number."""
    return _PLAINNESS[role][plain_name(name)]


def names_amount(name: str) -> bool:
    return _AMOUNTS.search(plain_name(name)) is not None and not names_ids(name)


def names_index(name: str) -> bool:
    return plain_name(name) in ("", "index", "unnamed0", "level0")


def names_ids(name: str) -> bool:
    """Whether a grid's first field, so named, holds row ids."""
    plain = plain_name(name)
    known = plain in _LABELS or plain in _RANKS["row"] or plain.removesuffix("s") in _RANKS["row"]
    return not plain or known or re.search(r"[\W_](id|ID|Id)$|[a-z]I[dD]$|\\", name) is not None


def id_name_rank(name: str, role: str) -> int | None:
    """How surely a table's field, so named, holds the ids of this role: 0 is surest, and None not at all."""
    plain = plain_name(name)
    if plain in ("id", "ids", role + "id"):
        return 0
    group, is_name = _RANKS[role].get(plain, (2, False))
    return None if group == 2 else 1 + group + 2 * is_name


def names_any_ids(name: str) -> bool:
    return any(id_name_rank(name, role) is not None for role in ("row", "column"))


def names_event(name: str) -> bool:
    """Whether a log's field, so named, says what happened."""
    return _EVENTS.fullmatch(plain_name(name)) is not None


def names_time(name: str) -> bool:
    return plain_name(name) in _TIMES


def time_name_rank(name: str) -> int | None:
    """How surely a field, so named, says when its entry was made: 0 is surest, and None not at all."""
    plain = plain_name(name)
    if _OTHER_TIMES.search(plain):
        return None
    if _STAMPS.fullmatch(plain):
        return 0
    return 1 if plain in _TIMES else 2 if _TIME_WORDS.search(plain) else 3
