"""The error that users catch, and the wording that its messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class CournotError(Exception):
    """Something about the model or the options keeps the game from being solved as written."""


def suggest(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the valid spelling nearest to `name`, and lists the others."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.0)[0]
    return f"Did you mean {nearest!r}? The choices are {', '.join(choices)}."


def shorten(text: object, limit: int = 120) -> str:
    """`text`, cut to a length that fits in a message."""
    whole = str(text)
    return whole if len(whole) <= limit else whole[: limit - 3] + "..."


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 firm" or "2,000 firms"."""
    return f"{number:,} {noun}{'s' * int(number != 1)}"
