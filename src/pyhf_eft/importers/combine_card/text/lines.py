"""Split a datacard into lines of words, each of which knows its place for messages."""

from __future__ import annotations

import math
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.reading import read_text
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located

#: The most lines in a card. It is several times what the largest combinations have, and few enough
#: to be read in seconds.
MAX_LINES = 100_000
#: The most words in a card. Like the limit on lines, it is several times what the largest
#: combinations have, and few enough to be read in seconds.
MAX_WORDS = 20_000_000

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
#: Turns the dashes that editors and web pages put for a minus into ``-``, and removes the
#: zero-width marks that they leave.
_TYPOGRAPHIC_FIXES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-") | dict.fromkeys("\u200b\ufeff"))
#: The most characters of a word that a message repeats. More would help to recognise a long name,
#: but would let a damaged card flood the message.
_MAX_QUOTED_LENGTH = 60


def quoted(word: str) -> str:
    """A word of the card in quotes for a message, shortened if it is long."""
    return repr(word if len(word) <= _MAX_QUOTED_LENGTH else f"{word[:_MAX_QUOTED_LENGTH]}...")


def is_number(word: str) -> bool:
    """Whether a word is a plain decimal number."""
    return _NUMBER.fullmatch(word) is not None


def is_dashes(word: str) -> bool:
    """Whether a word has only dashes, as an empty entry or a separating line does."""
    return not word.strip("-")


def matches(name: str, pattern: str) -> bool:
    """Whether a name fits a word, which is a shell-style pattern only if it has a ``*``."""
    return name == pattern or ("*" in pattern and fnmatchcase(name, pattern))


def warn(message: str) -> None:
    """Tell the user what was left out or changed."""
    warnings.warn(message, InputWarning, stacklevel=2)


@dataclass(frozen=True)
class Line:
    """A line of a card as words, without its comment. ``position`` is its number, from 1."""

    source: str
    position: int
    words: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.source}: line {self.position}"

    def seen_from(self, other: Line) -> str:
        """This line's place in a message about ``other``, with the file only if that differs."""
        return f"line {self.position}" + (f" of {self.source}" * (self.source != other.source))

    def error(self, cause: str) -> InputError:
        """The error to raise for this line."""
        return InputError(f"{self}: {cause}")

    def number(self, word: str, what: str) -> float:
        """A word of this line as a finite number. ``what`` names it in the error message."""
        if is_number(word) and math.isfinite(float(word)):
            return float(word)
        hint = (
            "; write a decimal point" if is_number(word.replace(",", ".")) and "," in word else ""
        )
        raise self.error(f"{what} is {quoted(word)}, which is not a finite number{hint}")

    def whole(self, word: str, what: str) -> int:
        """A word of this line as a whole number. ``what`` names it in the error message."""
        value = self.number(word, what)
        if value % 1:
            raise self.error(f"{what} is {quoted(word)}, which is not a whole number")
        return int(value)

    def range(self, words: Sequence[str]) -> tuple[float, float] | None:
        """The range that the words give as ``[low,high]``, or None if there are no words."""
        if not words:
            return None
        text = " ".join(words)
        ends = text[1:-1].split(",")
        if (text[0], text[-1], len(ends)) != ("[", "]", 2):
            raise self.error(f"expected a range as [low,high] but found {quoted(text)}")
        low, high = (self.number(end.strip(), "an end of the range") for end in ends)
        if not low < high:
            raise self.error(f"the range {text} is empty")
        return low, high


def read_lines(path: str | os.PathLike[str]) -> list[Line]:
    """The lines of a card, without blank lines, comments and lines of dashes."""
    source = files.label(path)
    with located(source):
        text = read_text(path)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHIC_FIXES)
    rows = re.split(r"\r*\n|\r", text, maxsplit=MAX_LINES)
    if len(rows) > MAX_LINES and rows[-1]:
        raise InputError(f"{source}: longer than the limit of {MAX_LINES:,} lines")
    lines, words_left = [], MAX_WORDS
    for position, row in enumerate(rows, 1):
        words = row.partition("#")[0].split(maxsplit=words_left)
        line, words_left = Line(source, position, tuple(words)), words_left - len(words)
        if words_left < 0:
            raise line.error(f"the card has more than the limit of {MAX_WORDS:,} entries")
        if not "".join(words).isprintable():
            raise line.error("it holds a control character, so this is not a text datacard")
        if words and not words[0].startswith("--") and not all(map(is_dashes, words)):
            lines.append(line)
    if not lines:
        raise InputError(f"{source}: the file is empty, or holds only comments")
    return lines
