"""Decide which headings of a table of terms are coefficients.

A column of numbers can be a term or anything else, and no list of words can tell which. So a name
counts as a coefficient only if the table or the user shows that it is one.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyhf_eft.exceptions import InputError, flags
from pyhf_eft.polynomial import parse_monomial

#: Words for an edge, the centre or the width of a bin.
_BIN_EDGE_WORDS = (
    r"min|max|low(er)?|high(er)?|upper|lo|hi|left|right|from|to|start|end|cent(er|re)|mid|width"
)
#: Headings that label the bins. An observable may come before the word for the edge, as in ``xmin``
#: and ``pT_low``. Names such as ``c_left`` do not match, because they may be couplings.
BIN = re.compile(
    rf"bins?([ _].*)?|index|label|edges?|(?![cfgk]_)(.*[ _]|[xy]|pt|bin|m[a-z]{{0,4}})?"
    rf"({_BIN_EDGE_WORDS})([ _]?edge)?( *[\[(].*)?",
    re.I,
)
#: How other tools name a linear term. The group that matches is the name of the coefficient.
_LINEAR_TERM = re.compile(r"lin(?:ear)?_((?!mixed_).+)|(.+)_lin(?:ear)?", re.I)
#: How other tools name a square term. The group that matches is the name of the coefficient.
_SQUARE_TERM = re.compile(
    r"quad(?:ratic)?_((?!mixed_).+)|(.+)_(?:quad(?:ratic)?|sq|squared?)", re.I
)
#: The symbol of a Wilson coefficient, which holds no word: c, or f for dimension 8, and the fields
#: of its operator, as in ``cHq3``, ``ctG`` and ``fT0``.
_SYMBOL = re.compile(r"c(_?[a-z]?[A-Z0-9]([a-z]?[A-Z0-9])*[a-z]?)?|f[SMT][0-9]")


class Choices(NamedTuple):
    """What the user says of a table: the monomials of some headings, and what to leave out."""

    headings: Mapping[str, str] = {}
    skip: Sequence[str] = ()


def monomials_of(texts: Sequence[str], stated: Mapping[str, str]) -> dict[str, str]:
    """The monomial of each of these headings that is shown to be a term.

    That holds if the user states it, or if it is a product, a power such as ``x^1``, or a name that
    occurs in one. It also holds for the symbol of a coefficient, unless that is another heading
    with an ending, as in ``cW2``.
    """
    found = {text: spelled for text in texts if (spelled := stated.get(text) or _spelled(text))}
    declared = {name for monomial in found.values() for name in parse_monomial(monomial)}
    names = declared.union(filter(_SYMBOL.fullmatch, texts))

    def extends_a_name(text: str) -> bool:
        # One more capital names another field, as in cHW and cHWB, and c12 is not c1 with an
        # ending.
        return any(
            text[:cut] in names and not re.fullmatch(r".[A-Z]|[0-9]+", text[cut - 1 :])
            for cut in range(1, len(text))
        )

    return {
        text: found.get(text, text)
        for text in texts
        if text in found or text in declared or (text in names and not extends_a_name(text))
    }


def unclear(texts: Sequence[str]) -> InputError:
    """The question about headings over numbers that are not shown to be terms."""
    first = texts[0]
    if not _is_monomial(first):
        cause = f"{first!r} is no monomial"
    else:
        cause = f"nothing shows whether the numbers under {', '.join(map(repr, texts))} are terms"
    named = [f"{text}={text if _is_monomial(text) else 'MONOMIAL'}" for text in texts]
    return InputError(
        f"{cause}. To leave them out, say {flags('skip', texts)}. To read them as terms, say "
        f"{flags('heading', named)}, with the right monomial after each =, such as 'cW*cW' for a "
        "square (skip= or headings=)"
    )


def _spelled(text: str) -> str | None:
    """The monomial of a heading that is more than a bare name; otherwise None."""
    if not _is_monomial(text):
        return None
    for pattern, power in ((_LINEAR_TERM, 1), (_SQUARE_TERM, 2)):
        if (match := pattern.fullmatch(text)) and parse_monomial(text) == (text,):
            return "*".join([name] * power) if _is_monomial(name := match[1] or match[2]) else None
    return None if parse_monomial(text) == (text,) else text


def _is_monomial(text: str) -> bool:
    try:
        return bool(parse_monomial(text))
    except InputError:
        return False
