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

#: A free coefficient starts where it moves the prediction by this number of standard deviations.
#: pyhf's optimisers never leave the stationary point of a square term, so the start is slightly off
#: 0.
_START_SIGMAS = 0.1
#: pyhf's optimisers need finite bounds. The derived bounds lie where the coefficient moves the
#: prediction by this number of standard deviations, which is far outside any confidence set.
_BOUND_SIGMAS = 200.0
#: The start value of a coefficient that has no effect while all others are 0. No sensitivity sets
#: its scale, so this is a small value in the coefficient's own unit.
_DEFAULT_START = 0.01
#: The bound of a coefficient that has no effect while all others are 0. No sensitivity sets its
#: scale, so this is a large value in the coefficient's own unit.
_DEFAULT_BOUND = 100.0
#: The largest accepted yield or term, in standard deviations. Its square, summed over the bins,
#: must stay below the largest double, about 1e308.
_MAX_TERM_SIZE = 1e150
#: JSON has no infinity, so a stated bound of at least this size means that there is no bound.
NO_BOUND = 1e30


@dataclass(frozen=True)
class Coefficient:
    """The settings of a coefficient: stated by the measurement, or else derived."""

    #: The start value of a fit in which the coefficient is free.
    start: float
    #: The value of the coefficient while it is neither tested nor profiled.
    value: float
    #: The bounds that pyhf sees.
    bounds: tuple[float, float]
    #: The physical bounds, which the measurement states. An end that it does not state is infinite.
    physical: tuple[float, float]
    #: Whether the measurement says ``"fixed": false``.
    profiled: bool
    #: Whether it says ``"fixed": true``.
    is_fixed: bool


def check_settings(
    settings: Sequence[Mapping[str, Any]],
    coefficients: Collection[str],
    path: Sequence[object],
    others: Collection[str] = (),
) -> None:
    """Check the entries of a measurement's ``parameters`` that concern coefficients.

    ``path`` is the place of the list in its document, and ``others`` has the names of the
    workspace's modifiers.
    """
    folded = [name.casefold() for name in coefficients]
    for index, setting in enumerate(settings):
        name, here = setting["name"], [*path, index]
        if is_record(setting):
            continue
        if name not in coefficients:
            # pyhf allows settings for parameters that only a patch brings, but a name that
            # resembles a coefficient's is a typo, by which the coefficient would lose its bounds.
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
    step = _value_at_distance(pulls, _START_SIGMAS, default=_DEFAULT_START)
    init = float(setting.get("inits", [0.0])[0])
    half_width = max(
        _value_at_distance(loose_pulls, _BOUND_SIGMAS, default=_DEFAULT_BOUND), 2 * abs(init)
    )
    stated_low, stated_high = map(float, setting.get("bounds", [[-NO_BOUND, NO_BOUND]])[0])
    physical = (
        stated_low if stated_low > -NO_BOUND else -math.inf,
        stated_high if stated_high < NO_BOUND else math.inf,
    )
    low = stated_low if stated_low > -NO_BOUND else min(stated_high, 0.0) - half_width
    high = stated_high if stated_high < NO_BOUND else max(stated_low, 0.0) + half_width
    value = min(max(init if setting.get("fixed") else 0.0, low), high)
    start = init
    if not init:
        nearest = min(max(0.0, low), high)
        step = min(step, (high - low) / 4)
        start = nearest + step if nearest + step < high else nearest - step
    fixed = setting.get("fixed")
    return Coefficient(start, value, (low, high), physical, fixed is False, fixed is True)


def _value_at_distance(pulls: Terms, distance: float, default: float) -> float:
    """The least |c| that moves the prediction by ``distance`` standard deviations, to two digits.

    If the coefficient c does not move the prediction, the result is ``default``.
    """
    if not pulls:
        return default
    rows: Array = np.zeros((max(map(len, pulls)) + 1, len(next(iter(pulls.values())))))
    for monomial, values in pulls.items():
        rows[len(monomial)] = values
    if not np.abs(rows).max() < _MAX_TERM_SIZE:
        raise InputError("the yields or their terms are too large to compute with")
    found = reach(rows, distance)
    return float(f"{found:.2g}") if math.isfinite(found) else default


class Config(pyhf.pdf._ModelConfig):
    """pyhf's model config, in which choosing a coefficient as the POI frees it.

    A coefficient's ``param_set`` holds its nominal value, from which cabinetry makes Asimov data
    and pre-fit yields. ``suggested_init()``, from which fits start, moves the free ones off it.
    """

    #: The settings of each coefficient. The mapping is empty while pyhf builds the config.
    coefficients: Mapping[str, Coefficient] = MappingProxyType({})

    def set_coefficients(self, coefficients: dict[str, Coefficient]) -> None:
        """Give each coefficient its bounds and nominal value, and fix it unless it is profiled."""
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
        """The settings of a coefficient that the caller has changed since the model was built."""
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
