"""Tell physical bounds from those that a model only suggests, for the sake of pyhf's optimisers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.coefficients import NO_BOUND

#: By type of modifier, the bounds that pyhf suggests if the measurement states none. The lower
#: bound of a factor keeps it from turning negative, so it is physical and is not listed.
_SUGGESTED = {
    **dict.fromkeys(("normfactor", "shapefactor", "shapesys", "staterror"), (math.nan, 10.0)),
    **dict.fromkeys(("histosys", "normsys", "lognormal", "morph"), (-5.0, 5.0)),
}


def physical_bounds(model: Any, bounds: Array) -> Array:
    """The bounds (low, high) of each of pyhf's parameters, without those that are suggestions.

    A bound is physical if the measurement states it, or if it differs from the suggested one. NaN
    means no bound.
    """
    config, infinite = model.config, np.array([-np.inf, np.inf])
    physical = np.where(np.abs(bounds) < NO_BOUND, bounds, infinite)
    stated = {one["name"] for one in model.spec.get("parameters", []) if "bounds" in one}
    for name, kind in config.modifiers:
        if kind in _SUGGESTED and name not in stated:
            own = config.par_slice(name)
            physical[own] = np.where(bounds[own] == _SUGGESTED[kind], infinite, physical[own])
    for name, one in getattr(config, "coefficients", {}).items():
        own = config.par_slice(name)
        physical[own] = np.where(bounds[own] == one.bounds, one.physical, physical[own])
    return physical


def has_suggested_bounds(model: Any, name: str) -> bool:
    """Whether a stock parameter still has the bounds that pyhf gives to its type of modifier."""
    config = model.config
    kinds = (kind for other, kind in config.modifiers if other == name and kind in _SUGGESTED)
    low, high = _SUGGESTED.get(next(kinds, ""), (math.nan, math.nan))
    lower, upper = np.transpose(config.param_set(name).suggested_bounds)
    # pyhf's factors start at 0, or at 10⁻¹⁰ if they need a logarithm.
    is_low = np.isin(lower, (0.0, 1e-10)) if math.isnan(low) else lower == low
    return bool(np.all(is_low & (upper == high)))
