"""Lower limits on the scale Λ of new physics, from the confidence set of a coefficient.

The coefficient of an operator of dimension d is C / Λ^(d − 4). For a coupling C, the outermost end
of the set therefore gives Λ > (C / |end|)^(1 / (d − 4)).
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.base import Result
from pyhf_eft.results.kinds.interval import Interval, Pieces
from pyhf_eft.results.labels import Label, checked_dimension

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
#: The energy units in TeV.
_ENERGIES = {"TeV": 1.0, "GeV": 1e-3}
#: A unit without its LaTeX: an optional factor, and a negative power of an energy.
_UNIT = re.compile(
    r"(?P<factor>[0-9]*\.?[0-9]+(?:e[-+]?[0-9]{1,2})?(?![0-9^]))?(?:x?10\^(?P<decades>[-+]?[0-9]{1,2}))?"
    r"(?P<inverse>/)?(?P<energy>[TG]eV)(?:\^(?P<power>-?[0-9]{1,2}))?"
)
#: The power of the scale in a label without its LaTeX.
_SCALE_POWER = re.compile(r"/Λ(?:_[^^]+)?(?:\^([0-9]{1,2}))?|Λ(?:_[^^]+)?\^-([0-9]{1,2})")
_PLAIN_SIGNS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")


class Unit(NamedTuple):
    """A coefficient of 1 is ``size`` TeV to the power 4 − ``dimension``."""

    dimension: int
    size: float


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


def units_of(
    results: Sequence[Interval], labels: Mapping[str, Label], dimension: int | None
) -> dict[str, Unit]:
    """The unit of each result's coefficient. ``dimension`` serves those whose labels give none."""
    default = checked_dimension(dimension, "--dimension")
    return {one.poi: _unit(one.poi, labels.get(one.poi, Label()), default) for one in results}


def _unit(name: str, label: Label, default: int | None) -> Unit:
    """The unit of a coefficient, from the dimension, the unit and the power of Λ in its entry."""
    shown = {label.dimension} if label.dimension else set()
    size, text = 1.0, _without_latex(label.label)
    if match := _SCALE_POWER.search(re.sub(r"\\[dt]?frac.*?(?=Λ)", "/", text)):
        shown.add(4 + int(match[1] or match[2] or 1))
    if "10^" in text:
        raise InputError(f"for --reach, move the power of 10 in the label of {name} to its unit")
    if label.unit:
        match = _UNIT.fullmatch(_without_latex(label.unit))
        power = int(match["power"] or 1) * (1 if match["inverse"] else -1) if match else 0
        size = float(match["factor"] or 1) * 10.0 ** int(match["decades"] or 0) if match else 0.0
        if not (match and power > 0 and size > 0):
            raise InputError(
                f"--reach cannot read the unit {label.unit!r} of {name}; write it like "
                "'TeV$^{-2}$' or '$10^{-3}$ GeV$^{-4}$'"
            )
        shown.add(4 + power)
        size /= _ENERGIES[match["energy"]] ** power
    if len(shown) > 1:
        raise InputError(f"the entry of {name} in the labels gives the dimensions {sorted(shown)}")
    if not (dimension := next(iter(shown), default)):
        raise InputError(
            f"--reach needs the dimension of the operator of {name}, which no label gives; say "
            "--dimension 6 or --dimension 8 (dimension=)"
        )
    return Unit(dimension, size)


def _without_latex(text: str) -> str:
    r"""A label or a unit with only its letters, numbers and operators.

    >>> _without_latex(r"$\times 10^{-3}\,\mathrm{TeV}^{-2}$"), _without_latex("c / Λ⁴")
    ('10^-3TeV^-2', 'c/Λ^4')
    """
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text).translate(_PLAIN_SIGNS).replace(r"\Lambda", "Λ")
    text = re.sub(r"(?<=[0-9])\s*(\\times|\\cdot|[×·*])\s*(?=10)", "x", text)
    return re.sub(r"\\(?![dt]?frac)([A-Za-z]+|.)|[\s${}()\[\]~×·*]", "", text)


def lowest_scale(result: Interval, pieces: Pieces | None, unit: Unit, coupling: float) -> float:
    """The limit on Λ in TeV from a result's observed or expected set; NaN if that gives none.

    A set gives none if it is unbounded, or reaches farthest at a bound that the user has stated.
    """
    farthest = max((abs(end) for piece in pieces or () for end in piece), default=0.0)
    kinds = zip(sum(result.intervals, ()), sum(result.ends, ()), strict=True)
    if not 0 < farthest < math.inf or any(k == "bound" and abs(c) == farthest for c, k in kinds):
        return math.nan
    return math.exp((math.log(coupling / unit.size) - math.log(farthest)) / (unit.dimension - 4))
