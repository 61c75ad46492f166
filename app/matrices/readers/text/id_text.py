"""The one spelling of an id, and the escape that keeps it text in a spreadsheet."""

import unicodedata

# Heads an empty last field of a CSV of ours in which some id is escaped. Only such files are unescaped.
ESCAPE_MARK = "a2bas:escaped"
ESCAPE = "'"
_FORMULA_STARTS = ("=", "+", "-", "@")


def clean_id(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def looks_like_formula(text: str) -> bool:
    return text.startswith(_FORMULA_STARTS)


def escape_id(text: str) -> str:
    return ESCAPE + text if text.startswith((*_FORMULA_STARTS, ESCAPE)) else text


def unescape_id(text: str) -> str:
    # A spreadsheet may have dropped some escapes on saving, so remove only what escape_id adds.
    return text[1:] if text.startswith(ESCAPE) and escape_id(text[1:]) == text else text
