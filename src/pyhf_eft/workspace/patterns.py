"""Match shell-style patterns against the names of parameters and bins."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase

from pyhf_eft.exceptions import InputError, unknown


def matches(pattern: str, names: Sequence[str]) -> list[str]:
    """The names that a pattern matches. A pattern that is itself a name matches only that name.

    Brackets are first read literally, since they hold the index of a bin. If nothing matches then,
    they are read as a set of characters.

    >>> matches("SR*[1]", ["SR1", "SR1[0]", "SR1[1]"]), matches("jes_[12]", ["jes_1", "jes_3"])
    (['SR1[1]'], ['jes_1'])
    """
    if pattern in names:
        return [pattern]
    literal = pattern.replace("[", "[[]")
    found = [name for name in names if fnmatchcase(name, literal)]
    return found or [name for name in names if fnmatchcase(name, pattern)]


def matching(pattern: str, names: Sequence[str], what: str) -> list[str]:
    """The names that a pattern matches, as in :func:`matches`, but no match is an error.

    ``what`` is the kind of name, for the message.
    """
    found = matches(pattern, names)
    if not found:
        raise InputError(unknown(what, pattern, names))
    return found
