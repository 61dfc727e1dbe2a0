"""Weight templates with positive yields so that they add up to SM + linear + quadratic terms.

AnalyticAnomalousCoupling and TopEFT use the same templates and weights, under different names.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from pyhf_eft.importers.combine_card.models.physics import (
    Physics,
    Scale,
    is_name,
    warn_of_unread_names,
)
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.lines import Line, quoted, warn
from pyhf_eft.polynomial import Monomial, format_monomial
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing

#: The templates of AnalyticAnomalousCoupling. Each may have a prefix that ends in ``_``, and any
#: other name that ends in ``sm`` is the SM.
_ANOMALOUS_NAME = re.compile(
    r"(?:.*?_)??(?:(sm_lin_quad_mixed|sm_lin_quad|quad_mixed|quad)_(.+)|.*(sm))", re.DOTALL
)
#: The templates of TopEFT, whose names start with the name of their process.
_TOP_NAME = re.compile(r"(.+?)_(?:(quad_mixed|lin|quad)_(.+)|(sm))", re.DOTALL)
#: AnalyticAnomalousCoupling's name for each kind of TopEFT template.
_TOP_KINDS = {"sm": "sm", "lin": "sm_lin_quad", "quad": "quad", "quad_mixed": "sm_lin_quad_mixed"}
#: The processes that TopEFT's model knows. Other models use ``lin`` for the interference alone.
_TOP_PROCESSES = ("ttH", "tllq", "ttll", "ttlnu", "tHq", "tttt", "ttA")


class _Name(NamedTuple):
    """The parts of a template's name."""

    #: The templates of one family add up to one polynomial, in that family's coefficients.
    family: str
    kind: str
    coefficients: str


def has_anomalous_couplings(card: Card) -> bool:
    """Whether the processes are named for AnalyticAnomalousCoupling."""
    return any("sm_lin_quad_" in column.process for column in card.columns)


def anomalous_couplings(card: Card) -> Physics:
    """The physics model of a card with AnalyticAnomalousCoupling's templates."""
    matches = (_ANOMALOUS_NAME.fullmatch(process) for process in card.processes)
    found = {m[0]: _Name("", m[1] or m[3], m[2] or "") for m in matches if m}
    reserved = {"r", *(f"k_{text}" for _, kind, text in found.values() if kind == "sm_lin_quad")}
    for name, place in card.parameters.items():
        if name in reserved:
            raise place.error(f"{quoted(name)} is a parameter of interest too; rename it")
    return _physics_of_templates(card, found, {})


def top_eft(card: Card) -> Physics | None:
    """The physics model of a card with TopEFT's templates, or None if it has none."""
    matches = (_TOP_NAME.fullmatch(process) for process in card.processes)
    found = {m[0]: _Name(m[1], _TOP_KINDS[m[2] or m[4]], m[3] or "") for m in matches if m}
    families = dict.fromkeys(name.family for name in found.values() if name.kind == "sm_lin_quad")
    if not set(families).intersection(_TOP_PROCESSES):
        return None
    LOG.info(
        f"{card.process_line}: the templates of {listing(families)} are read as TopEFT writes "
        "them: lin_X holds the whole yield at X = 1, and quad_mixed_X_Y that at X = Y = 1."
    )
    return _physics_of_templates(card, found, {kind: word for word, kind in _TOP_KINDS.items()})


def _physics_of_templates(
    card: Card, found: Mapping[str, _Name], spelling: Mapping[str, str]
) -> Physics:
    """The weight of each template in each channel, with warnings about missing templates.

    ``found`` has the parsed name of each process that is a template. ``spelling`` has the card's
    own word for each kind of template, for messages.
    """
    line = card.process_line
    singles = (name.coefficients for name in found.values() if name.kind == "sm_lin_quad")
    names = list(dict.fromkeys(singles))
    templates = {
        process: (kind, _operators(line, process, kind, text, names))
        for process, (_, kind, text) in found.items()
    }
    if len({kind for kind, _ in templates.values() if kind.endswith("mixed")}) > 1:
        raise line.error("it has both sm_lin_quad_mixed and quad_mixed templates; use one kind")
    warn_of_unread_names(card, templates)
    mixed: dict[str, set[tuple[str, Monomial]]] = {name.family: set() for name in found.values()}
    for process, template in templates.items():
        if len(template[1]) == 2:
            mixed[found[process].family].add(template)
    present: dict[tuple[str, str], dict[str, tuple[str, Monomial]]] = {}
    for column in card.columns:
        if column.process in templates:
            key = column.channel, found[column.process].family
            present.setdefault(key, {})[column.process] = templates[column.process]
    scales: dict[tuple[str, str], Scale] = {}
    gaps = []
    weight = functools.cache(_template_weight)
    for (channel, family), there in present.items():
        # As in AnomalousCouplingEFTNegative_comb, an operator without templates leaves a bin alone.
        used = {name for _, own in there.values() for name in own}
        active = tuple(name for name in names if name in used)
        pairs = frozenset(template for template in mixed[family] if used.issuperset(template[1]))
        scales |= {(channel, p): weight(*template, active, pairs) for p, template in there.items()}
        needed = {("sm", ()), *itertools.product(("sm_lin_quad", "quad"), zip(active)), *pairs}
        for kind, own in sorted(needed.difference(there.values())):
            name = "_".join(filter(None, (family, spelling.get(kind, kind), *own)))
            gaps.append(f"{name} in {channel}")
    absent: set[Monomial] = set()
    for family, known in mixed.items():
        own_names = sorted(
            {c for p, name in found.items() if name.family == family for c in templates[p][1]}
        )
        absent |= set(itertools.combinations(own_names, 2)).difference(pair for _, pair in known)
    _warn_of_gaps(line, sorted(absent), gaps)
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
            f"cannot tell the coefficients of {quoted(process)}; those that have a linear "
            f"template are {listing(names) or 'none'}"
        )
    if not all(map(is_name, options[0])):
        raise line.error(f"{quoted(text)} in {quoted(process)} cannot name a coefficient")
    return tuple(sorted(options[0]))


def _template_weight(
    kind: str, own: Monomial, names: Sequence[str], mixed: Collection[tuple[str, Monomial]]
) -> Scale:
    """The weight of one template of this ``kind``, whose name has the coefficients ``own``.

    ``names`` are the coefficients that act in the channel, and ``mixed`` lists its mixed templates.
    A mixed template also contains the terms of single coefficients, and possibly the SM. The
    weights of the other templates subtract those again.
    """
    terms: dict[Monomial, float] = {}
    if kind == "sm":
        terms = {(name,): -1.0 for name in names}
        terms |= {pair: 1.0 for other, pair in sorted(mixed) if other == "sm_lin_quad_mixed"}
    elif kind in ("sm_lin_quad", "quad"):
        pairs = [
            pair for other, pair in sorted(mixed) if other == f"{kind}_mixed" and own[0] in pair
        ]
        partners = [(name,) for pair in pairs for name in pair if name != own[0]]
        # The weight is c (1 − Σ partners) for sm_lin_quad, and −c (1 − c + Σ partners) for quad.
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


def _warn_of_gaps(line: Line, absent: list[Monomial], gaps: list[str]) -> None:
    if absent:
        warn(
            f"{line}: there is no mixed template, and so no cross term, for "
            f"{listing(map(format_monomial, absent))}. Fits of one coefficient are not affected."
        )
    if gaps:
        LOG.info(
            f"{line}: these templates are missing, and count as empty, as in Combine: "
            f"{listing(gaps)}. An operator that leaves a bin alone needs no template there."
        )
