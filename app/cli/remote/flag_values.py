"""The kinds of value that flags take."""

import argparse
import json
import math
from typing import Any


def finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def count(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is less than 1")
    return number


def number_or_word(text: str) -> Any:
    """Read a JSON value if the text is one; the service says whether it fits the field."""
    try:
        return json.loads(text, parse_constant=str, parse_float=finite)
    except ValueError:
        return text


def option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, number_or_word(value)
