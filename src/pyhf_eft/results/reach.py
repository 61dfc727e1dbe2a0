"""Lower limits on the scale Λ of new physics, from the confidence set of a coefficient.

The coefficient of an operator of dimension d is C / Λ^(d − 4). For a coupling C, the outermost end
of the set therefore gives Λ > (C / |end|)^(1 / (d − 4)).
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.base import Result
from pyhf_eft.results.kinds.interval import Interval, Pieces
from pyhf_eft.results.labels import Label

#: The argument ``reach``: False for no limits, True for ``COUPLINGS``, or the couplings to use.
Reach: TypeAlias = bool | float | Sequence[float]

#: The conventional limit of perturbation theory: C = g² with g = 4π.
_MAX_PERTURBATIVE_COUPLING = (4 * math.pi) ** 2
#: The default couplings: a weak one, a natural one, and the largest that is still perturbative.
COUPLINGS = (0.01, 1.0, _MAX_PERTURBATIVE_COUPLING)
CONVENTION = (
    "Each coefficient is C/Λ^(d−4) in powers of TeV, for an operator of dimension d. The limit is "
    "from the end of its set that lies farthest from 0."
)
_TEV_IN_GEV = 1000.0


def couplings_of(reach: Reach) -> list[float]:
    """The checked couplings, in rising order; none for False."""
    if isinstance(reach, bool):
        return list(COUPLINGS) if reach else []
    values = list(reach) if isinstance(reach, Iterable) else [reach]
    for value in values:
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"a coupling must be a positive number, not {value!r}")
    return sorted(set(map(float, values)))


def coupling_name(coupling: float) -> str:
    """The text for a coupling in a heading or a legend."""
    return (
        "C = (4π)²"
        if math.isclose(coupling, _MAX_PERTURBATIVE_COUPLING, rel_tol=1e-3)
        else f"C = {coupling:g}"
    )


def only_sets(results: Sequence[Result], what: str) -> list[Interval]:
    """The results, checked to be confidence sets. ``what`` names the option that needs them."""
    sets = [result for result in results if isinstance(result, Interval)]
    if len(sets) < len(results):
        other = next(result for result in results if not isinstance(result, Interval))
        raise InputError(f"{what} is for the results of interval, not of {other._type}")
    return sets


def lowest_scale(result: Interval, pieces: Pieces | None, label: Label, coupling: float) -> float:
    """The limit on Λ in TeV from a result's observed or expected set; NaN if that gives none.

    A set gives none if it is unbounded, or reaches farthest at a bound that the user has stated.
    """
    farthest = max((abs(end) for piece in pieces or () for end in piece), default=0.0)
    kinds = zip(sum(result.intervals, ()), sum(result.ends, ()), strict=True)
    if not 0 < farthest < math.inf or any(k == "bound" and abs(c) == farthest for c, k in kinds):
        return math.nan
    scale = math.exp((math.log(coupling) - math.log(farthest)) / (label.dimension - 4))
    return scale / _TEV_IN_GEV if "GeV" in label.unit else scale
