"""Decide which headings of a table of terms are coefficients, and which only look like them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.polynomial import parse_monomial
from pyhf_eft.workspace.names import listing, looks_like_a_term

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
ERROR = re.compile(r"(.*[ _\d])?(err|errors?|unc|uncertainty)([ _\d].*)?", re.I)
TOTAL = re.compile(r"totals?|sum", re.I)
#: Headings of other numbers that people keep beside their terms, such as the SM yield.
_NOT_A_TERM = re.compile(
    r"(.*[ _])?(sm|nom(inal)?|central|sumw2?|weights?|yields?|events|entries|counts?|data|signal"
    r"|obs(erved)?|exp(ected)?|bkg|backgrounds?|stat|syst?|sigma|xsec|values?|variance|up|down"
    r"|tot(al)?)([ _].*)?",
    re.I,
)
#: How other tools name a linear term. The group that matches is the name of the coefficient.
_LINEAR_TERM = re.compile(r"lin(?:ear)?_((?!mixed_).+)|(.+)_lin(?:ear)?", re.I)
#: How other tools name a square term. The group that matches is the name of the coefficient.
_SQUARE_TERM = re.compile(
    r"quad(?:ratic)?_((?!mixed_).+)|(.+)_(?:quad(?:ratic)?|sq|squared?)", re.I
)
#: Names that count as coefficients without a warning: one letter with an index, a name that starts
#: as coefficients usually do, or a Greek letter.
_USUAL_COEFFICIENT = re.compile(
    r".[\d_]*|[cCOfFkdΔδα-ω].*|EV\d+|[aghw][\dA-Z_].*|(?i:alpha|beta|lambda|mu|theta|eps|xi|zeta).*"
)


class Headings:
    """The headings of one table.

    A name that occurs in a product or with a power, such as ``x^1``, is always a coefficient.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        self._names = {name for text in texts for name in _names(text)}
        self._declared = {
            name for text in texts if _names(text) != (text,) for name in _names(text)
        }

    def labels_bins(self, text: str) -> bool:
        """Whether a heading stands over the names, numbers or edges of the bins."""
        return BIN.fullmatch(text) is not None and text not in self._declared

    def monomial(self, text: str) -> str:
        """The monomial that a heading stands for."""
        if parse_monomial(text) != (text,) or text in self._declared:
            return text
        otherwise = f"If it is a coefficient, write '{text}^1'"
        if any(pattern.fullmatch(text) for pattern in (TOTAL, ERROR, _NOT_A_TERM)):
            raise InputError(f"{text!r} is not a term; leave it out of the table. {otherwise}")
        for pattern, power in ((_LINEAR_TERM, 1), (_SQUARE_TERM, 2)):
            if match := pattern.fullmatch(text):
                return "*".join([match[1] or match[2]] * power)
        # In c1 and c12, the 2 is part of a number.
        stem = re.sub(r"(?<![0-9])2$|sq$", "", text)
        is_square = stem != text and stem in self._names
        if is_square or looks_like_a_term(text, self._names) or "mixed_" in text:
            raise InputError(
                f"{text!r} looks like a term of other coefficients; write a square as 'cW*cW' and "
                f"a product as 'cW*cHW'. {otherwise}"
            )
        return text

    def warn_of_unusual(self, texts: Sequence[str]) -> None:
        """Warn of headings that count as coefficients, although nothing shows that they are."""
        bare = (text for text in texts if _names(text) == (text,))
        if unusual := [
            text
            for text in bare
            if not (text in self._declared or _USUAL_COEFFICIENT.fullmatch(text))
        ]:
            warnings.warn(
                f"These headings count as coefficients: {listing(unusual)}. Leave out any that is "
                f"none. To confirm one, write it as '{unusual[0]}^1'.",
                InputWarning,
                stacklevel=2,
            )


def _names(heading: str) -> tuple[str, ...]:
    """The coefficients in a heading, if it is a monomial in any spelling."""
    match = _LINEAR_TERM.fullmatch(heading) or _SQUARE_TERM.fullmatch(heading)
    try:
        return parse_monomial(match[1] or match[2] if match else heading)
    except InputError:
        return ()
