"""Wilson coefficients as pyhf parameters: their bounds, start values, and which are free."""

from __future__ import annotations

import difflib
import math
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Array, Terms, reach
from pyhf_eft.workspace.storage.changes import is_record
from pyhf_eft.workspace.storage.documents import pointer
from pyhf_eft.workspace.storage.schema import check_ours

# In standard deviations of the prediction: where a free coefficient starts, and how far out
# the bounds lie that pyhf's optimisers need.
_START = 0.1
_WIDE = 200.0
# The same in the coefficient's own unit, if it does not act alone.
_DEFAULT_START = 0.01
_DEFAULT_WIDE = 100.0
#: The square of a larger term, summed over the bins, would not be finite.
_LARGEST = 1e150
#: JSON has no infinity, so a stated bound this large stands for none.
NO_BOUND = 1e30


@dataclass(frozen=True)
class Coefficient:
    """What the measurement says about a coefficient, and what is derived where it is silent."""

    #: Where it starts when free.
    start: float
    #: Where it stays when neither tested nor profiled.
    value: float
    #: The bounds that pyhf sees.
    bounds: tuple[float, float]
    #: The bounds that the measurement states, which are physical; else infinite.
    physical: tuple[float, float]
    #: Whether the measurement says ``"fixed": false``.
    profiled: bool


def check_settings(
    settings: Sequence[Mapping[str, Any]],
    coefficients: Collection[str],
    path: Sequence[object],
    others: Collection[str] = (),
) -> None:
    """Check the entries of a measurement's ``parameters`` that concern coefficients."""
    folded = [name.casefold() for name in coefficients]
    for index, setting in enumerate(settings):
        name, here = setting["name"], [*path, index]
        if is_record(setting):
            continue
        if name not in coefficients:
            # pyhf allows settings for parameters that only a patch brings, but a name that
            # resembles a coefficient's is a slip, which would silently lose its bounds.
            if others and (
                name in others or not difflib.get_close_matches(name.casefold(), folded)
            ):
                continue
            raise InputError(f"{pointer(here)}: {unknown('coefficient', name, coefficients)}")
        check_ours(setting, "parameter", here)
        low, high = setting.get("bounds", [[-math.inf, math.inf]])[0]
        if not low < high:
            raise InputError(f"{pointer(here)}: the bounds of {name!r} must be [low, high]")
        if "inits" in setting and not low <= setting["inits"][0] <= high:
            raise InputError(f"{pointer(here)}: the start value of {name!r} is outside its bounds")


def merge_settings(inputs: Iterable[Sequence[Mapping[str, Any]]]) -> list[dict[str, Any]]:
    """The ``parameters`` of several inputs as one list. They must not contradict each other."""
    merged: dict[str, dict[str, Any]] = {}
    for settings in inputs:
        for setting in settings:
            known = merged.setdefault(setting["name"], {})
            for key, value in setting.items():
                if known.setdefault(key, value) != value:
                    raise InputError(
                        f"the 'parameters' of {setting['name']!r} disagree in {key!r}: "
                        f"{reprlib.repr(known[key])} and {reprlib.repr(value)}"
                    )
    return list(merged.values())


def describe(setting: Mapping[str, Any], pulls: Terms, loose_pulls: Terms) -> Coefficient:
    """Derive a coefficient's start and bounds from its sensitivity.

    ``pulls`` is the prediction as a polynomial in this coefficient alone, in units of the
    least error it may have; ``loose_pulls`` is the same in units of a generous error.
    """
    step = _reach(pulls, _START, default=_DEFAULT_START)
    init = float(setting.get("inits", [0.0])[0])
    wide = max(_reach(loose_pulls, _WIDE, default=_DEFAULT_WIDE), 2 * abs(init))
    least, most = map(float, setting.get("bounds", [[-NO_BOUND, NO_BOUND]])[0])
    physical = (least if least > -NO_BOUND else -math.inf, most if most < NO_BOUND else math.inf)
    low = least if least > -NO_BOUND else min(most, 0.0) - wide
    high = most if most < NO_BOUND else max(least, 0.0) + wide
    value = min(max(init if setting.get("fixed") else 0.0, low), high)
    start = init
    if not init:
        nearest = min(max(0.0, low), high)
        step = min(step, (high - low) / 4)
        start = nearest + step if nearest + step < high else nearest - step
    return Coefficient(start, value, (low, high), physical, setting.get("fixed") is False)


def _reach(pulls: Terms, distance: float, default: float) -> float:
    if not pulls:
        return default
    rows: Array = np.zeros((max(map(len, pulls)) + 1, len(next(iter(pulls.values())))))
    for monomial, values in pulls.items():
        rows[len(monomial)] = values
    if not np.abs(rows).max() < _LARGEST:
        raise InputError("the yields or their terms are too large to compute with")
    found = reach(rows, distance)
    return float(f"{found:.2g}") if math.isfinite(found) else default


class Config(pyhf.pdf._ModelConfig):
    """pyhf's model config, in which choosing a coefficient as the POI frees it.

    A coefficient's ``param_set`` holds its nominal value, from which cabinetry makes Asimov data
    and pre-fit yields. ``suggested_init()``, from which fits start, moves the free ones off it.
    """

    #: Empty while pyhf builds the config.
    coefficients: Mapping[str, Coefficient] = MappingProxyType({})

    def set_coefficients(self, coefficients: dict[str, Coefficient]) -> None:
        self.coefficients = coefficients
        for name, coefficient in coefficients.items():
            parameter = self.param_set(name)
            parameter.suggested_bounds = [coefficient.bounds]
            parameter.suggested_init = [coefficient.value]
            parameter.suggested_fixed = not coefficient.profiled

    def set_poi(self, name: str | None) -> None:
        if name is not None and name not in self.parameters:
            known = self.coefficients or self.parameters
            raise InputError(f"parameter of interest: {unknown('coefficient', name, known)}")
        if name is not None and self.param_set(name).n_parameters > 1:
            raise InputError(
                f"{name!r} has several bins, so it cannot be the parameter of interest"
            )
        previous = self.poi_name
        super().set_poi(name)
        if previous in self.coefficients:
            self.param_set(previous).suggested_fixed = not self.coefficients[previous].profiled
        if name in self.coefficients:
            self.param_set(name).suggested_fixed = False

    def suggested_init(self) -> list[float]:
        values: list[float] = super().suggested_init()
        for name, coefficient in self.coefficients.items():
            index = self.par_slice(name).start
            if values[index] == coefficient.value and not self.param_set(name).suggested_fixed[0]:
                values[index] = coefficient.start
        return values

    def changed_settings(self, name: str) -> dict[str, Any]:
        """What a program has set on a coefficient since the model was built."""
        coefficient, parameter = self.coefficients[name], self.param_set(name)
        changes: dict[str, Any] = {}
        bounds = tuple(parameter.suggested_bounds[0])
        if bounds != coefficient.bounds:
            ends = zip(bounds, coefficient.bounds, coefficient.physical, strict=True)
            stated = [physical if end == derived else end for end, derived, physical in ends]
            changes["bounds"] = [np.clip(stated, -NO_BOUND, NO_BOUND).tolist()]
        fixed = parameter.suggested_fixed[0]
        if parameter.suggested_init[0] != coefficient.value:
            changes["inits"] = list(parameter.suggested_init)
            if fixed:
                changes["fixed"] = True
        if fixed == (coefficient.profiled or name == self.poi_name):
            changes["fixed"] = fixed
        return changes
