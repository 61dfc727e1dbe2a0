"""List names in messages, make names unique, and warn of likely typos in coefficient names."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from pyhf_eft.polynomial import SUPERSCRIPT_POWER, parse_monomial

#: The most names that one message lists. This is enough to recognise them, and fills about a line.
MAX_LISTED = 8

#: How other tools name a linear or square term, such as ``quad_cW``. The group that matches is the
#: name of the coefficient.
_TERM_SPELLING = re.compile(r"(?:lin|quad)_(.+)|(.+)_(?:lin|quad|sq|squared|2)")
#: What people write between the two names of a product in place of a multiplication sign.
_PRODUCT_SEPARATORS = ("", "_", ".", "x", "_x_")


def listing(names: Iterable[object], separator: str = ", ") -> str:
    """The first few names, and how many more there are.

    >>> listing(range(3)), listing(range(500))
    ('0, 1, 2', '0, 1, 2, 3, 4, 5, 6, 7 and 492 more')
    """
    texts = [str(name) for name in names]
    shown = separator.join(texts[:MAX_LISTED])
    return f"{shown} and {len(texts) - MAX_LISTED} more" if len(texts) > MAX_LISTED else shown


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with underscores appended until it is not in ``taken``."""
    while name in taken:
        name += "_"
    return name


def name_warnings(spellings: Iterable[str]) -> list[str]:
    """Warnings about likely typos in the coefficient names of monomials, given as written."""
    texts = sorted(set(spellings))
    names = {name for text in texts for name in parse_monomial(text)}
    by_case: dict[str, list[str]] = {}
    for name in sorted(names):
        by_case.setdefault(name.casefold(), []).append(name)
    messages = []
    alike = [" and ".join(group) for group in by_case.values() if len(group) > 1]
    if alike:
        messages.append(
            "These names differ only in case, and count as different coefficients: "
            f"{listing(alike, '; ')}. If they are one coefficient, spell it one way."
        )
    if "sm" in by_case:
        messages.append(
            f"{by_case['sm'][0]!r} counts as a coefficient, which is 0 unless it is tested. If it "
            "is the SM prediction, leave it out of the terms."
        )
    products = [name for name in sorted(names) if looks_like_a_term(name, names)]
    if products:
        messages.append(
            "These names look like terms of other coefficients, but count as coefficients of "
            f"their own: {listing(products)}. Write a product as 'cW*cHW' and a square as 'cW*cW'."
        )
    superscripted = [text for text in texts if set(SUPERSCRIPT_POWER.findall(text)) - {"²"}]
    if superscripted:
        messages.append(
            f"The superscript in {listing(superscripted)} is read as a power. If it is part of a "
            "name, write it as a plain digit; if it is a power, write it with '^'."
        )
    return messages


def looks_like_a_term(name: str, names: Collection[str]) -> bool:
    """Whether a name is another spelling of a term in the other ``names``."""
    match = _TERM_SPELLING.fullmatch(name)
    if match and (match[1] or match[2]) in names:
        return True
    return any(
        name[cut:].startswith(separator) and name[cut + len(separator) :] in names
        for cut in range(1, len(name))
        if name[:cut] in names
        for separator in _PRODUCT_SEPARATORS
    )
