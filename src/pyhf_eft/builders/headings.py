"""Which headings of a table of terms are coefficients, and which only look like some."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.polynomial import parse_monomial
from pyhf_eft.workspace.names import listing, looks_like_a_term

_SIDE = r"min|max|low(er)?|high(er)?|upper|lo|hi|left|right|from|to|start|end|cent(er|re)|mid|width"
#: These label the bins. Their observable may come before the side, as in ``xmin`` and ``pT_low``.
#: Names such as ``c_left`` are left to the couplings.
BIN = re.compile(
    rf"bins?([ _].*)?|index|label|edges?|(?![cfgk]_)(.*[ _]|[xy]|pt|bin|m[a-z]{{0,4}})?"
    rf"({_SIDE})([ _]?edge)?( *[\[(].*)?",
    re.I,
)
ERROR = re.compile(r"(.*[ _\d])?(err|errors?|unc|uncertainty)([ _\d].*)?", re.I)
TOTAL = re.compile(r"totals?|sum", re.I)
#: Other numbers that people keep beside their terms.
_OTHER = re.compile(
    r"(.*[ _])?(sm|nom(inal)?|central|sumw2?|weights?|yields?|events|entries|counts?|data|signal"
    r"|obs(erved)?|exp(ected)?|bkg|backgrounds?|stat|syst?|sigma|xsec|values?|variance|up|down"
    r"|tot(al)?)([ _].*)?",
    re.I,
)
#: How other tools name the linear and the square term of the coefficient in the group.
_LINEAR = re.compile(r"lin(?:ear)?_((?!mixed_).+)|(.+)_lin(?:ear)?", re.I)
_SQUARE = re.compile(r"quad(?:ratic)?_((?!mixed_).+)|(.+)_(?:quad(?:ratic)?|sq|squared?)", re.I)
#: One letter with an index, a name that starts as those of coefficients do, or a Greek letter.
_USUAL = re.compile(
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
        """Whether a heading is that of the bins' names, numbers or edges."""
        return BIN.fullmatch(text) is not None and text not in self._declared

    def monomial(self, text: str) -> str:
        """The monomial that a heading stands for."""
        if parse_monomial(text) != (text,) or text in self._declared:
            return text
        otherwise = f"If it is a coefficient, write '{text}^1'"
        if any(pattern.fullmatch(text) for pattern in (TOTAL, ERROR, _OTHER)):
            raise InputError(f"{text!r} is not a term; leave it out of the table. {otherwise}")
        for pattern, power in ((_LINEAR, 1), (_SQUARE, 2)):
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
        """Name those that count as coefficients, although nothing shows that they are."""
        bare = (text for text in texts if _names(text) == (text,))
        if unusual := [
            text for text in bare if not (text in self._declared or _USUAL.fullmatch(text))
        ]:
            warnings.warn(
                f"These headings count as coefficients: {listing(unusual)}. Leave out any that is "
                f"none. To confirm one, write it as '{unusual[0]}^1'.",
                InputWarning,
                stacklevel=2,
            )


def _names(heading: str) -> tuple[str, ...]:
    """The coefficients in a heading, if it is a monomial in any spelling."""
    match = _LINEAR.fullmatch(heading) or _SQUARE.fullmatch(heading)
    try:
        return parse_monomial(match[1] or match[2] if match else heading)
    except InputError:
        return ()
