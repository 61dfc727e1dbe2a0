"""Describe how the parameters of interest scale each process, and build signal strengths."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.text.card import Card, Column
from pyhf_eft.importers.combine_card.text.lines import quoted, warn
from pyhf_eft.polynomial import Terms, parse_monomial
from pyhf_eft.workspace.names import listing

#: Parts of names that physics models give a meaning: a term of a polynomial, a coupling with its
#: value, as in ``kl_2p45``, or a hypothesis of spin and parity.
_LOOKS_LIKE_A_TEMPLATE = re.compile(
    r"_sm|(^|_)(lin|linear|quad|quadratic|w1|wm1|w11|(?i:kl|kt|cv|c2v|c2))_"
    r"|(^|_)((?i:int|interference|bsm|eft|mixed)|0(PM|M|PH|L1)(f05\w*)?)(_|$)"
    r"|(^|_)(?i:k[ltvwz]|c2?v|c[a-z]{1,4}[0-9]?|f[mst][0-9])_?([mp]?[0-9]+p[0-9]+|m[0-9]+)(_|$)"
)


@dataclass(frozen=True)
class Scale:
    """The factor by which the parameters of interest multiply one process."""

    modifiers: list[dict[str, Any]] = field(default_factory=list)
    #: The sign with which the yields are stored. It is −1 for a factor with a leading term of −c,
    #: since an ``eftterm`` has no sign.
    sign: float = 1.0
    #: The factor's value where Combine sets up the Monte Carlo errors: at r = 1, or at the SM.
    at_start: float = 1.0
    #: A constant that is added to the factor. It becomes a sample of its own, since the constant
    #: term of an ``eftscale`` is always 1.
    offset: float = 0.0
    #: The polynomial of an InterferenceModel, which acts on the nominal histogram alone.
    by_bin: Terms | None = None
    #: The place of ``by_bin`` in the scaling file, for messages.
    source: str = ""


@dataclass(frozen=True)
class Physics:
    """A physics model: the bounds of its parameters, and the scales by (channel, process)."""

    bounds: dict[str, tuple[float, float] | None]
    scales: dict[tuple[str, str], Scale]
    #: Whether the parameters are signal strengths, whose bounds depend on the yields.
    are_strengths: bool = False

    def scale(self, column: Column) -> Scale:
        """The scale of a column, which is the constant 1 if the model does not scale it."""
        return self.scales.get((column.channel, column.process)) or Scale()


def is_name(text: str) -> bool:
    """Whether a text can name a coefficient."""
    try:
        return parse_monomial(text) == (text,)
    except InputError:
        return False


def signal_strengths(card: Card, signals: Mapping[str, str]) -> Physics:
    """The physics model in which signal strengths scale the processes.

    A process gets the strength of the last pattern in ``signals`` that matches it. Any other signal
    gets ``r``.
    """
    strengths = {(c.channel, c.process): "r" for c in card.columns if c.is_signal}
    for pattern, name in signals.items():
        matches = [
            (c.channel, c.process)
            for c in card.columns
            if fnmatchcase(f"{c.channel}/{c.process}" if "/" in pattern else c.process, pattern)
        ]
        if not matches:
            raise card.process_line.error(f"no process matches the signal {quoted(pattern)}")
        if not isinstance(name, str) or not is_name(name):
            raise InputError(f"the signal {quoted(pattern)} needs a parameter's name, not {name!r}")
        strengths.update(dict.fromkeys(matches, name))
    if not strengths:
        warn(
            f"{card.process_line}: no process is a signal, with an index of 0 or less, so the "
            "workspace has no parameter of interest. Join it with others, or attach EFT terms."
        )
    warn_of_unread_names(card, set())
    names = [name for name in (*signals.values(), "r") if name in strengths.values()]
    scales = {
        key: Scale([{"name": name, "type": "normfactor", "data": None}])
        for key, name in strengths.items()
    }
    return Physics(dict.fromkeys(names), scales, are_strengths=True)


def warn_of_unread_names(card: Card, read: Collection[str]) -> None:
    """Warn of processes outside ``read`` whose names suggest the templates of a physics model."""
    doubtful = [p for p in card.processes if p not in read and _LOOKS_LIKE_A_TEMPLATE.search(p)]
    if doubtful:
        warn(
            f"{card.process_line}: no coefficient scales {listing(doubtful)}, although these look "
            "like the templates of a physics model. Those of AnalyticAnomalousCoupling, of TopEFT "
            "and of a full basis of Higgs pair production are read; see docs/combine.md."
        )
