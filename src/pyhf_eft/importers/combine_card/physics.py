"""How the parameters of interest scale each process: signal strengths, or EFT templates by name."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.card import Card, Column
from pyhf_eft.importers.combine_card.lines import Line, quoted, warn
from pyhf_eft.polynomial import Monomial, Terms, format_monomial, parse_monomial
from pyhf_eft.workspace.names import listing

#: Combine's range of a signal strength.
STRENGTH_BOUNDS = (0.0, 20.0)

#: The templates of AnalyticAnomalousCoupling. Each may have a prefix that ends in ``_``, and any
#: other name that ends in ``sm`` is the SM.
_TEMPLATE = re.compile(
    r"(?:.*?_)??(?:(sm_lin_quad_mixed|sm_lin_quad|quad_mixed|quad)_(.+)|.*(sm))", re.DOTALL
)
#: Names that other versions of that model give a meaning, and those of the basis templates of
#: Higgs pair production.
_LOOKS_LIKE_EFT = re.compile(r"_sm|(^|_)(lin|linear|quad|quadratic|w1|wm1|w11|kl|C2V)_")


@dataclass(frozen=True)
class Scale:
    """What multiplies one process."""

    modifiers: list[dict[str, Any]] = field(default_factory=list)
    #: −1 if the sample is stored with its sign reversed, since a factor cannot start with −c.
    sign: float = 1.0
    #: Its value where Combine sets up the Monte Carlo errors: at r = 1, or at the SM.
    at_start: float = 1.0
    #: The polynomial of an InterferenceModel, which acts on the nominal histogram alone.
    by_bin: Terms | None = None
    #: Where that is from.
    source: str = ""


@dataclass(frozen=True)
class Physics:
    """The parameters of interest with their bounds, and the scale by channel and process."""

    bounds: dict[str, tuple[float, float] | None]
    scales: dict[tuple[str, str], Scale]

    def scale(self, column: Column) -> Scale:
        """The scale of a column, which is 1 unless it has another."""
        return self.scales.get((column.channel, column.process)) or Scale()


def is_name(text: str) -> bool:
    """Whether a text can name a coefficient."""
    try:
        return parse_monomial(text) == (text,)
    except InputError:
        return False


def signal_strengths(card: Card, signals: Mapping[str, str]) -> Physics:
    """Each signal is scaled by ``r``, unless the last pattern that matches it names another."""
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
        raise card.process_line.error("no process is a signal, with an index of 0 or less")
    _warn_of_unread_names(card, set())
    names = [name for name in (*signals.values(), "r") if name in strengths.values()]
    scales = {
        key: Scale([{"name": name, "type": "normfactor", "data": None}])
        for key, name in strengths.items()
    }
    return Physics(dict.fromkeys(names, STRENGTH_BOUNDS), scales)


def has_templates(card: Card) -> bool:
    """Whether the processes are named for AnalyticAnomalousCoupling."""
    return any("sm_lin_quad_" in column.process for column in card.columns)


def anomalous_couplings(card: Card) -> Physics:
    """The weights that turn templates with positive yields into SM + linear + quadratic terms."""
    line, found = card.process_line, {}
    for process in dict.fromkeys(column.process for column in card.columns):
        if match := _TEMPLATE.fullmatch(process):
            found[process] = match[1] or match[3], match[2] or ""
    names = list(dict.fromkeys(rest for kind, rest in found.values() if kind == "sm_lin_quad"))
    templates = {
        p: (kind, _operators(line, p, kind, rest, names)) for p, (kind, rest) in found.items()
    }
    if len({kind for kind, _ in templates.values() if kind.endswith("mixed")}) > 1:
        raise line.error("it has both sm_lin_quad_mixed and quad_mixed templates; use one kind")
    for name, place in card.parameters.items():
        if name == "r" or (name.startswith("k_") and name[2:] in names):
            raise place.error(f"{quoted(name)} is a parameter of interest too; rename it")
    _warn_of_unread_names(card, templates)
    mixed = {template for template in templates.values() if len(template[1]) == 2}
    present: dict[str, dict[str, tuple[str, Monomial]]] = {}
    for column in card.columns:
        if column.process in templates:
            present.setdefault(column.channel, {})[column.process] = templates[column.process]
    scales: dict[tuple[str, str], Scale] = {}
    gaps = []
    weight = functools.cache(_weight)
    for channel, there in present.items():
        # As in AnomalousCouplingEFTNegative_comb, an operator without templates leaves a bin alone.
        used = {name for _, own in there.values() for name in own}
        active = tuple(name for name in names if name in used)
        pairs = frozenset(template for template in mixed if used.issuperset(template[1]))
        scales |= {(channel, p): weight(*template, active, pairs) for p, template in there.items()}
        needed = {("sm", ()), *itertools.product(("sm_lin_quad", "quad"), zip(active)), *pairs}
        missing = sorted(needed.difference(there.values()))
        gaps += [f"{'_'.join((kind, *own))} in {channel}" for kind, own in missing]
    _warn_of_gaps(line, names, mixed, gaps)
    return Physics(dict.fromkeys(names), scales)


def _operators(line: Line, process: str, kind: str, text: str, names: list[str]) -> Monomial:
    """The coefficients in a template's name, which may themselves hold underscores."""
    if kind == "sm":
        return ()
    options: list[Monomial] = [(text,)] if text in names else []
    if kind.endswith("mixed"):
        cuts = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "_"]
        options = [pair for pair in cuts if len(set(pair).intersection(names)) == 2]
    if len(options) != 1:
        raise line.error(
            f"cannot tell the coefficients of {quoted(process)}; those that have an sm_lin_quad "
            f"template are {listing(names) or 'none'}"
        )
    if not all(map(is_name, options[0])):
        raise line.error(f"{quoted(text)} in {quoted(process)} cannot name a coefficient")
    return tuple(sorted(options[0]))


def _weight(
    kind: str, own: Monomial, names: Sequence[str], mixed: Collection[tuple[str, Monomial]]
) -> Scale:
    """Each mixed template holds other templates once more, which their weights take away."""
    terms: dict[Monomial, float] = {}
    if kind == "sm":
        terms = {(name,): -1.0 for name in names}
        terms |= {pair: 1.0 for other, pair in sorted(mixed) if other == "sm_lin_quad_mixed"}
    elif kind in ("sm_lin_quad", "quad"):
        pairs = [
            pair for other, pair in sorted(mixed) if other == f"{kind}_mixed" and own[0] in pair
        ]
        partners = [(name,) for pair in pairs for name in pair if name != own[0]]
        # c (1 − Σ partners) for sm_lin_quad, and −c (1 − c + Σ partners) for quad.
        terms = dict.fromkeys(partners, -1.0)
        if kind == "quad":
            terms = {own: -1.0} | dict.fromkeys(partners, 1.0)
    modifiers: list[dict[str, Any]] = []
    if own:
        modifiers.append({"name": format_monomial(own), "type": "eftterm", "data": None})
    if terms:
        data = {format_monomial(monomial): value for monomial, value in terms.items()}
        modifiers.append({"name": "eft", "type": "eftscale", "data": data})
    return Scale(modifiers, sign=-1.0 if kind == "quad" else 1.0, at_start=0.0 if own else 1.0)


def _warn_of_gaps(
    line: Line, names: list[str], mixed: set[tuple[str, Monomial]], gaps: list[str]
) -> None:
    pairs = {pair for _, pair in mixed}
    absent = [pair for pair in itertools.combinations(sorted(names), 2) if pair not in pairs]
    if absent:
        warn(
            f"{line}: there is no mixed template, and so no cross term, for "
            f"{listing(map(format_monomial, absent))}. Fits of one coefficient are not affected."
        )
    if gaps:
        warn(
            f"{line}: these templates are missing, and count as empty, as in Combine: "
            f"{listing(gaps)}. An operator that leaves a bin alone needs no template there."
        )


def _warn_of_unread_names(card: Card, read: Collection[str]) -> None:
    processes = dict.fromkeys(column.process for column in card.columns)
    doubtful = [p for p in processes if p not in read and _LOOKS_LIKE_EFT.search(p)]
    if doubtful:
        warn(
            f"{card.process_line}: no coefficient scales {listing(doubtful)}, although these look "
            "like the templates of a physics model. Those that are read are "
            "named sm, sm_lin_quad_X, quad_X and sm_lin_quad_mixed_X_Y."
        )
