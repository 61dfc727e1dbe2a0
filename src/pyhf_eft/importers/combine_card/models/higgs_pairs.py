"""Weight the basis templates of Higgs pair production, as CMS's HH model does.

The yield is a sum of a few products of the couplings κ. Each template is that sum at one point, so
the templates determine it everywhere. With more templates than products, it is their least-squares
fit. The coefficients are κ − 1, so that the SM is at 0.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.importers.combine_card.models.physics import Physics, Scale, warn_of_unread_names
from pyhf_eft.importers.combine_card.text.card import Card, Column
from pyhf_eft.importers.combine_card.text.lines import warn
from pyhf_eft.polynomial import Array, Monomial, format_monomial, multiply
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing

#: The value of a coupling in a process name: ``2p45`` is 2.45, and ``m0p962`` is −0.962.
_COUPLING = r"(m?[0-9]{1,4}(?:p[0-9]{1,9})?)"
#: The end of a process name. It may be anything, such as the decay, except the value of a coupling
#: that ``_MODES`` does not cover.
_SUFFIX = r"(?!.*_(?i:c2|cg|c2g)_[m0-9])(_.*)?"
_GLUON_FUSION = re.compile(rf"(ggHH)_kl_{_COUPLING}_kt_{_COUPLING}{_SUFFIX}")
_VECTOR_BOSONS = re.compile(rf"(qqHH|VHH)_CV_{_COUPLING}_C2V_{_COUPLING}_kl_{_COUPLING}{_SUFFIX}")
#: For each production mode: its coefficients, and the power of each coupling in each product.
_MODES = {
    "ggHH": (("dkl", "dkt"), [[0, 4], [2, 2], [1, 3]]),
    **dict.fromkeys(
        ("qqHH", "VHH"),
        (
            ("dCV", "dC2V", "dkl"),
            [[2, 0, 2], [4, 0, 0], [0, 2, 0], [3, 0, 1], [1, 1, 1], [2, 1, 0]],
        ),
    ),
}
#: The weights are rounded to this number of decimals. That removes the rounding noise of the
#: pseudo-inverse, so that terms that cancel are exactly 0.
_WEIGHT_DECIMALS = 12

#: The couplings of a template.
_Point = tuple[float, ...]


def higgs_pairs(card: Card) -> Physics | None:
    """The weight of each template; None if no production mode has enough of them."""
    groups: dict[tuple[str, str, str], dict[_Point, Column]] = {}
    for column in card.columns:
        if match := _GLUON_FUSION.fullmatch(column.process) or _VECTOR_BOSONS.fullmatch(
            column.process
        ):
            mode, *words, ending = match.groups()
            point = tuple(float(word.replace("m", "-").replace("p", ".")) for word in words)
            group = groups.setdefault((mode, column.channel, ending or ""), {})
            if group.setdefault(point, column) is not column:
                raise card.process_line.error(f"{column} has the couplings of {group[point]}")
    everywhere = {
        mode: sorted({point for key, group in groups.items() if key[0] == mode for point in group})
        for mode in _MODES
    }
    modes = [mode for mode in _MODES if _is_basis(mode, everywhere[mode])]
    if not modes:
        return None
    scales: dict[tuple[str, str], Scale] = {}
    incomplete: list[str] = []
    for (mode, channel, ending), group in groups.items():
        if mode in modes:
            points = _whole_basis(card, mode, channel, list(group), groups)
            weights = dict(zip(points, _weights(mode, points), strict=True))
            scales |= {(channel, column.process): weights[p] for p, column in group.items()}
            incomplete += [f"{mode}{ending} in {channel}"] * (len(points) > len(group))
        elif any(set(point) != {1.0} for point in group):
            raise card.process_line.error(
                f"the {mode} templates do not determine its {len(_MODES[mode][1])} terms; add "
                "templates at other couplings, or keep only that of the SM"
            )
    _warn_of_differences(card, {process for _, process in scales}, incomplete)
    used = {name for mode in modes for name in _MODES[mode][0]}
    return Physics(dict.fromkeys(n for n in ("dkl", "dkt", "dCV", "dC2V") if n in used), scales)


def _whole_basis(
    card: Card, mode: str, channel: str, own: list[_Point], groups: Mapping[Any, Collection[_Point]]
) -> list[_Point]:
    """The basis of which a channel has the templates at the points ``own``.

    A template without events in a channel is often left out there. The basis is then that of the
    other channels, but those of two collision energies can differ.
    """
    if _is_basis(mode, own):
        return own
    others = {frozenset(group) for key, group in groups.items() if key[0] == mode}
    bases = [sorted(one) for one in others if one >= set(own) and _is_basis(mode, list(one))]
    pooled = sorted(frozenset().union(*others))
    if not bases and len(pooled) == len(_MODES[mode][1]):
        return pooled
    if len(bases) != 1:
        raise card.process_line.error(
            f"bin {channel!r} lacks some {mode} templates, and the other bins do not show which; "
            "give it a column with the rate 0 for each"
        )
    return bases[0]


def _products(mode: str, points: Sequence[_Point]) -> Array:
    """The value of each product of couplings at each point, with a row for each point."""
    return np.prod(np.array(points)[:, None] ** np.array(_MODES[mode][1]), axis=2)


def _is_basis(mode: str, points: Sequence[_Point]) -> bool:
    """Whether templates at these points determine all products of couplings of the mode."""
    return bool(points) and np.linalg.matrix_rank(_products(mode, points)) == len(_MODES[mode][1])


def _weights(mode: str, points: Sequence[_Point]) -> list[Scale]:
    """The weight of the template at each point, as a polynomial in the coefficients κ − 1."""
    names, table = _MODES[mode]
    terms: dict[Monomial, Array] = {}
    for powers, shares in zip(table, np.linalg.pinv(_products(mode, points)), strict=True):
        product: dict[Monomial, Array] = {(): shares}
        for name in np.repeat(names, powers).tolist():
            product = multiply(product, {(): np.ones(1), (name,): np.ones(1)})
        for monomial, values in product.items():
            terms[monomial] = terms.get(monomial, 0.0) + values
    scales = []
    for index in range(len(points)):
        own = {monomial: round(float(v[index]), _WEIGHT_DECIMALS) for monomial, v in terms.items()}
        at_sm = own.pop(())
        data = {format_monomial(monomial): value for monomial, value in own.items() if value}
        modifiers = [{"name": "eft", "type": "eftscale", "data": data}] if data else []
        scales.append(Scale(modifiers, at_start=at_sm, offset=at_sm - 1))
    return scales


def _warn_of_differences(card: Card, read: set[str], incomplete: list[str]) -> None:
    """Warn of unread names, of missing templates, and of what CMS's model does beyond this."""
    warn_of_unread_names(card, read)
    warn(
        f"{card.process_line}: the HH templates are read with the coefficients κ − 1, and r = 1. "
        "Branching ratios and single-Higgs rates are not scaled. The rescaling of ggHH to NNLO "
        "and its uncertainty THU_HH, which CMS's model adds by default, are not applied either."
    )
    if incomplete:
        LOG.info(
            f"{card.process_line}: templates are missing for {listing(incomplete)}. They count as "
            "empty, as in Combine."
        )
