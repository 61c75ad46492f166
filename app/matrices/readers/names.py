"""The names that people give their fields."""

import re
from collections.abc import Sequence

from core.actions import NEGATIVE_WORDS

# Each role's names, the surest group first. A name of ids may also end in "id", "name" and the like.
_ROLES = {
    "row": (
        "row user customer cust reviewer",
        "u uid usr member client person profile rater reader visitor account student subject participant "
        "respondent patient benutzer nutzer kunde utilisateur usuario zeile",
        "session basket invoice order transaction",
    ),
    "column": (
        "column col item movie product isbn asin service",
        "iid mid pid book film song track artist album game anime joke business article video recipe beer "
        "app ws webservice question sku artikel produkt produit producto pelicula spalte",
        "parentasin stock title movietitle booktitle place restaurant hotel venue",
    ),
    "value": (
        "value rating bookrating movierating userrating itemrating",
        "overall stars star score val grade bewertung wert note valor valeur",
        "rate vote",
        "r data count plays playcount weight rt responsetime throughput quantity",
    ),
    "action": ("event action activity behavior behaviour interaction", "type"),
}
_ID_ENDINGS = ("id", "", "idx", "index", "no", "nr", "number", "key", "code", "name", "description")
_ENDINGS = {"value": ("",), "action": ("", "type", "name", "kind", "code")}
_RANKS = {
    role: {
        stem + ending: (group, ending in ("name", "description"))
        for group, stems in enumerate(groups)
        for stem in stems.split()
        for ending in _ENDINGS.get(role, _ID_ENDINGS)
    }
    for role, groups in _ROLES.items()
}
_LABELS = frozenset(("id", "ids", "name", "index", "idx", "key", "label", "sample", "no", "nr", "unnamed0"))
# What else a name may say of its field.
_SORTS = {
    # Too common in grids to show that a table is triples, but enough to pick the values once it is.
    "amount": r".*(rating|score|stars|freq|amount|hours|minutes|playtime).*|y|label|target|result|response"
    r"|answer|correct",
    "count": r".*(count|cnt|qty|quantity|clicks|views|plays|listens|visits|purchases)|n|num|goals",
    "price": r".*(price|preis|prix|precio|cost|msrp)(usd|eur|gbp)?",
    "index": r"|index|unnamed0|level0",
    "hour": r"hour|hr|stunde|heure|hora",
    "stamp": r"ts|unixtime|epoch|.*timestamp.*|date|datetime|createdat|ratedat",
    "time": r".*(time|date|datum|fecha|zeit).*|when|day|dt|t|tdat|created|updated|.*ed(at|on)",
    # Of the person or the thing, and not of the entry.
    "other time": r".*(releas|birth|publi|signup|regist|join|expir|since).*",
    "label": r".*(title|description|url)|name|overview|summary",
    "remark": r"(note|comment|remark|bemerkung|kommentar|anmerkung)(s|en|e)?",
    "tags": r".*(genres?|tags?|categories|keywords?)",
    "code": r".*(zip|(zip|post|postal)code|phone|isbn\d*)|plz",
    "usual": r"title|genres?|tags?|category|type|year|age|gender|country|city|price|brand"
    r"|source|target|from|to",
}
_ACTIONS = r"(like|love|upvote|view|click|purchase|play|watch|share|save|favou?rite)(e?d)?|buy|cart|thumbs?up"
_NEGATIVE_ACTIONS = frozenset(word.replace("_", "") for word in NEGATIVE_WORDS)
_ID_ENDING = r"[\W_](?i:id)$|[a-z]I[dD]$"
TOTAL = (
    r"(?i)^((grand |sub-? ?)?(totals?|sum)|.* total|totale|totaal"
    r"|(gesamt|zwischen)?summe|(ins)?gesamt|итого|合计|合計):?$"
)
MEAN = r"(?i)^(average|avg|mean|mittelwert|durchschnitt|moyenne|promedio):?$"


def plain_name(name: str) -> str:
    # RecBole writes a type after each name, as in `user_id:token`.
    return re.sub(r":(token|float)$|[\W_]", "", name[:100].casefold())


def names_a(name: str, *sorts: str) -> bool:
    return any(re.fullmatch(_SORTS[sort], plain_name(name)) for sort in sorts)


def role_rank(name: str, role: str) -> tuple[int, bool] | None:
    """How surely a field, so named, has this role. Lower is surer, and None is not at all."""
    return _RANKS[role].get(plain_name(name))


def find_roles(names: Sequence[str]) -> set[str]:
    """Which of the row, the column and the value some name suits."""
    plain = set(map(plain_name, names[:200]))
    return {role for role in ("row", "column", "value") if not plain.isdisjoint(_RANKS[role])}


def names_ids(name: str) -> bool:
    """Whether a field, so named, holds the ids of anything. A grid's corner may be blank, or `who\\what`."""
    plain = plain_name(name)
    is_known = plain in _LABELS or not {plain, plain.removesuffix("s")}.isdisjoint(_RANKS["row"])
    return not plain or is_known or re.search(rf"{_ID_ENDING}|\\", name) is not None


def names_any_ids(name: str) -> bool:
    """Whether a field at any place holds ids. Past a grid's corner, `visitors` is how many there were."""
    if plain_name(name).endswith("s") and plain_name(name)[:-1] in _RANKS["row"]:
        return plain_name(name).endswith("ids")
    return bool(plain_name(name)) and (names_ids(name) or role_rank(name, "column") is not None)


def names_codes(name: str) -> bool:
    """Whether digits under this name are no quantity."""
    return names_a(name, "code") or bool(re.search(rf"{_ID_ENDING}|(^|[\W_])(?i:code)$|[a-z]Code$", name))


def is_action(cell: str) -> bool:
    return plain_name(cell) in _NEGATIVE_ACTIONS or re.fullmatch(_ACTIONS, plain_name(cell)) is not None


def names_total(label: str) -> bool:
    return re.match(TOTAL, label.strip()) is not None
