"""Handle a result's warnings: keep one of each kind, and remove advice on flags for exports."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

#: Matches a flag such as --method, or a command in quotes. Either marks a clause as advice.
_ADVICE = re.compile(r"(?<![\w-])--[a-z]|'(?:test|interval|limit|coverage)\b")


class Caveat(str):
    """A warning that may arise several times in one result, with different places or numbers."""

    kind: str
    #: Among the warnings of one kind, the one with the highest severity is reported.
    severity: float

    def __new__(cls, text: str, kind: str = "", severity: float = 0.0) -> Caveat:
        caveat = super().__new__(cls, text)
        caveat.kind, caveat.severity = kind or text, severity
        return caveat


def kind_of(message: str) -> str:
    """The kind of a warning. Plain text is a kind of its own."""
    return getattr(message, "kind", message)


def one_of_each(messages: Iterable[str]) -> tuple[str, ...]:
    """The worst warning of each kind as plain text, in the order in which the kinds arose."""
    alike: dict[str, list[str]] = {}
    for message in messages:
        alike.setdefault(kind_of(message), []).append(message)
    return tuple(
        str(max(group, key=lambda one: getattr(one, "severity", 0.0))) for group in alike.values()
    )


def elsewhere(place: str, messages: Iterable[str]) -> list[str]:
    """The warnings of a side calculation, each prefixed with ``place``.

    They get the lowest severity, so a warning of the same kind from the main calculation wins.
    """
    return [Caveat(f"{place}: {message}", kind_of(message), -math.inf) for message in messages]


def without_advice(message: str) -> str:
    """A warning without the sentences and clauses that say which flag or command to use.

    >>> without_advice("The region is open. It may be unbounded; --range sets a wider one.")
    'The region is open. It may be unbounded.'
    """
    first, *others = re.split(r"(?<=[.;]) ", message)
    text = ""
    for part in [first, *(part for part in others if not _ADVICE.search(part))]:
        is_sentence = not text or text.endswith(".") or part[:1].isupper()
        start = re.sub(";$", ".", text) if is_sentence else text
        text = f"{start} {part}" if text else part
    return re.sub(";$", ".", text)
