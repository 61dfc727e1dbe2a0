"""The pyhf modifiers for those parts of a Combine datacard that HistFactory cannot express.

A sample's yield is (its ``morph`` + its ``binerror``) × its ``lognormal``, ``ratefactor`` and
``bincount``. This module defines their numbers and parameters, and ``combine_appliers`` has their
effects.

Every interpolation here has the form odd × θ + even × smooth_abs(θ / region). The function
smooth_abs(x) is |x| for |x| ≥ 1, and a polynomial that joins the two sides smoothly in between.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array

Spec = Mapping[str, Any]

#: The two sides of an asymmetric log-normal are joined within this |θ|, as in Combine.
LOGNORMAL_REGION = 0.5
#: Fits stall at a sharp corner, so a morph's cut at 0 is rounded off within this share of the bin's
#: largest variation. That moves the yield by at most a quarter of this share of the variation.
_CORNER_SHARE = 0.01
#: The range of a Gaussian parameter on either side, in standard deviations, as in Combine.
GAUSSIAN_RANGE_SIGMAS = 7.0
#: The upper bound of a Poisson factor with the count N is 1 + (7√N + this)/N. With 30, the
#: probability there is below 10⁻¹² for any N.
_POISSON_TAIL = 30.0
#: The lower bound of a Poisson factor. It is pyhf's value, and keeps the logarithm finite.
MIN_POISSON_FACTOR = 1e-10
#: The two sides of a ``ratefactor`` with two widths are joined within this |θ|, since fits stall at
#: a sharp corner. That changes −2 ln L by about 0.001 at most.
TWO_WIDTHS_REGION = 0.1
#: The base of a ``ratefactor``'s power is clipped to at least this, because negative and fractional
#: powers need a positive base.
LEAST_BASE = 1e-30

#: A parameter with a unit Gaussian constraint. It has the settings of pyhf's normsys and histosys,
#: so that they can share a parameter with a lognormal or a morph.
_PULL_PARAMETER = {
    "paramset_type": "constrained_by_normal",
    "n_parameters": 1,
    "is_scalar": True,
    "inits": (0.0,),
    "bounds": ((-5.0, 5.0),),
    "fixed": False,
    "auxdata": (0.0,),
}
#: The parameter of a lognormal or morph with ``flat``, which is free between −1 and 1.
_FLAT_PARAMETER = {key: value for key, value in _PULL_PARAMETER.items() if key != "auxdata"} | {
    "paramset_type": "unconstrained",
    "bounds": ((-1.0, 1.0),),
}
#: The parameter of an unconstrained ratefactor. It has the settings of pyhf's normfactor, so that
#: the two types can share a parameter.
_FREE_PARAMETER = _FLAT_PARAMETER | {"inits": (1.0,), "bounds": ((0, 10),)}


def check_values(modifier: Spec, sample: Spec) -> None:
    """Check the numbers of a Combine modifier whose structure has passed the schema."""
    kind, data, bins = modifier["type"], modifier["data"], len(sample["data"])
    for key, values in ({"data": data} if isinstance(data, list) else data).items():
        if isinstance(values, list) and len(values) != bins:
            raise InputError(f"{key!r} has {len(values)} values for {bins} bins")
        least = min(values) if isinstance(values, list) else values
        if key in ("hi", "lo", "scale", "sigma", "sigma_lo") and least <= 0:
            raise InputError(f"{key!r} is {values} but must be positive")
        if key in ("data", "count") and least < 0 and kind != "binerror":
            raise InputError(f"{key!r} must not be negative")
    if kind == "morph":
        first = next(m for m in sample["modifiers"] if m["type"] == "morph")
        if morph_options(modifier) != morph_options(first):
            raise InputError("all morphs of a sample must agree in 'log' and 'normalise'")
        if any(morph_options(modifier)) and not sum(sample["data"]):
            raise InputError("'log' and 'normalise' need a sample whose yields do not add up to 0")


def morph_options(modifier: Spec) -> tuple[bool, bool]:
    """Whether a morph acts on the logarithm of the yields, and whether it keeps their sum."""
    return modifier["data"].get("log", False), modifier["data"].get("normalise", False)


class Morphing:
    """The interpolation of all morphs of one sample.

    Each morph shifts the yields, or their logarithms, by odd × θ + even × smooth_abs(θ / region).
    Every bin keeps the ``sign`` of the sample's sum. If that sum is 0, a bin may have either sign.
    """

    def __init__(self, modifiers: Sequence[Spec], nominal: Array) -> None:
        self.log, self.normalise = morph_options(modifiers[0])
        self.sign = float(np.sign(nominal.sum()))
        scales = np.array([[m["data"].get("scale", 1.0)] for m in modifiers])
        up, down = (
            self._change(np.array([m["data"][key] for m in modifiers], dtype=float), nominal)
            for key in ("hi_data", "lo_data")
        )
        # Combine joins the sides of every morph within the least scale of the sample.
        least = min(scales.min(), 1.0)
        self.regions = least / scales[:, 0]
        self.odd, self.even = scales * (up - down) / 2, least * (up + down) / 2
        #: For each bin, the distance from 0 within which the cut at 0 is rounded off. A logarithmic
        #: morph never crosses 0, so it needs no cut.
        self.corners = _CORNER_SHARE * (scales * np.maximum(np.abs(up), np.abs(down))).max(axis=0)
        if self.log or not self.sign:
            self.corners[:] = 0.0

    def _change(self, varied: Array, nominal: Array) -> Array:
        """The shift from the nominal to the varied yields, or of their logarithms with ``log``."""
        if not self.log:
            return varied - nominal
        filled = (self.sign * varied > 0) & (self.sign * nominal > 0)
        return np.log(np.where(filled, varied, 1.0) / np.where(filled, nominal, 1.0))


def lognormal_parts(modifiers: Sequence[Spec]) -> tuple[Array, Array]:
    """The arrays (odd, even) of lognormal modifiers, with one entry for each modifier.

    The logarithm of a factor is odd × θ + even × smooth_abs(θ / ``LOGNORMAL_REGION``).
    """
    up, down = (np.log([m["data"][key] for m in modifiers]) for key in ("hi", "lo"))
    return (up - down) / 2, LOGNORMAL_REGION * (up + down) / 2


def is_plain_factor(modifier: Spec) -> bool:
    """Whether a ``ratefactor`` multiplies by its parameter as it is."""
    return modifier["data"].get("power", 1) == 1 and "sigma_lo" not in modifier["data"]


def base_parts(modifier: Spec) -> tuple[float, float, float]:
    """The numbers (start, odd, even) of the base that a ``ratefactor`` raises to its power.

    The base is start + odd × θ + even × smooth_abs(θ / ``TWO_WIDTHS_REGION``).
    """
    data = modifier["data"]
    if "sigma_lo" not in data:
        return 0.0, 1.0, 0.0
    up, down = data["sigma"], data["sigma_lo"]
    return data["mean"], (up + down) / 2, TWO_WIDTHS_REGION * (up - down) / 2


def required_parameter(modifier: Spec) -> dict[str, Any]:
    """The description of a modifier's parameter, for pyhf's ``required_parsets``."""
    kind, data = modifier["type"], modifier["data"]
    if kind in ("lognormal", "morph"):
        return _FLAT_PARAMETER if data.get("flat") else _PULL_PARAMETER
    if kind == "ratefactor" and "count" in data:
        return _poisson_parameter([data["count"]]) | {"is_scalar": True, "fixed": False}
    if kind == "ratefactor" and "mean" not in data:
        return _FREE_PARAMETER
    if kind == "ratefactor" and "sigma_lo" in data:
        return _PULL_PARAMETER
    if kind == "ratefactor":
        mean, sigma = data["mean"], data["sigma"]
        bounds = ((mean - GAUSSIAN_RANGE_SIGMAS * sigma, mean + GAUSSIAN_RANGE_SIGMAS * sigma),)
        return _PULL_PARAMETER | {
            "inits": (mean,),
            "auxdata": (mean,),
            "sigmas": (sigma,),
            "bounds": bounds,
        }
    by_bin = {"n_parameters": len(data), "is_scalar": False, "fixed": tuple(x == 0 for x in data)}
    if kind == "bincount":
        return _poisson_parameter([count or 1.0 for count in data]) | by_bin
    zeros, bounds_by_bin = (
        (0.0,) * len(data),
        ((-GAUSSIAN_RANGE_SIGMAS, GAUSSIAN_RANGE_SIGMAS),) * len(data),
    )
    return _PULL_PARAMETER | by_bin | {"inits": zeros, "auxdata": zeros, "bounds": bounds_by_bin}


def _poisson_parameter(counts: Sequence[float]) -> dict[str, Any]:
    """The description of factors with Poisson constraints from ``counts``.

    A factor's nominal value is 1. For a count of 0, the factor is the mean count itself.
    """
    return {
        "paramset_type": "constrained_by_poisson",
        "n_parameters": len(counts),
        "inits": tuple(1.0 if n else 0.0 for n in counts),
        "auxdata": tuple(counts),
        "factors": tuple(n or 1.0 for n in counts),
        "bounds": tuple(
            (MIN_POISSON_FACTOR, 1 + (GAUSSIAN_RANGE_SIGMAS * n**0.5 + _POISSON_TAIL) / n)
            if n
            else (0.0, _POISSON_TAIL)
            for n in counts
        ),
    }
