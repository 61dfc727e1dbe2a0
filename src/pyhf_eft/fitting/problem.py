"""Check a caller's arguments, and turn them into a likelihood, its data and its coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.execution.digest import digest
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.prepare import Parameters, prepare
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning
from pyhf_eft.results.tables import assignments
from pyhf_eft.workspace.pyhf_model.bounds import physical_bounds
from pyhf_eft.workspace.pyhf_model.validation import check_stock_model
from pyhf_eft.workspace.storage.changes import changes_of

#: One name, or several.
Names = str | Sequence[str]
#: The advice that ends each message about a negative yield.
FLOOR_ADVICE = "To count negative yields as 0, use --floor 0 (workspace.model(clip_bin_data=0.0))."


@dataclass(frozen=True)
class Overrides:
    """pyhf's three optional lists of parameters. None keeps what the model suggests."""

    init_pars: Any = None
    par_bounds: Any = None
    fixed_params: Any = None


@dataclass(frozen=True)
class Problem:
    """What an analysis works on: a likelihood, its data, and the roles of the coefficients.

    The likelihood's coefficients are the tested ones, in order, and then the profiled ones.
    """

    model: Any
    parameters: Parameters
    likelihood: Likelihood
    #: The data in the form that the likelihood takes; see ``Likelihood.encode``.
    data: Array
    tested: tuple[str, ...]
    profiled: tuple[str, ...]
    #: The physical bounds of the coefficients, which are infinite unless the user stated some.
    box: Box
    #: What every result repeats about the input, and how the model differs from the input.
    remarks: tuple[Remark, ...]
    changes: tuple[str, ...]
    #: Whether SM Asimov data replace the observations, and what the user calls the result.
    blind: bool = False
    name: str | None = None

    @property
    def mask(self) -> Array:
        """Which of the likelihood's coefficients are tested."""
        return np.arange(len(self.box.lower)) < len(self.tested)

    @property
    def sm(self) -> Array:
        """The tested coefficients at 0."""
        return np.zeros(len(self.tested))

    @cached_property
    def is_even(self) -> bool:
        """Whether the model is the same when the first coefficient changes its sign."""
        has_odd_terms = np.any(self.likelihood.basis.powers[:, 0] % 2)
        return bool(not has_odd_terms and self.box.lower[0] == -self.box.upper[0])

    def allows(self, point: Array) -> bool:
        """Whether a tested point lies within the bounds."""
        size = len(self.tested)
        return bool(((self.box.lower[:size] <= point) & (point <= self.box.upper[:size])).all())

    def point(self, values: Sequence[Any]) -> Array:
        """Return the values of the tested coefficients as an array, after checking them."""
        point = _numbers(values, "the tested point", len(self.tested))
        for name, value, low, high in zip(
            self.tested, point, self.box.lower, self.box.upper, strict=False
        ):
            if not low <= value <= high:
                raise InputError(f"{name} = {value:g} is outside its bounds [{low:g}, {high:g}]")
            if abs(value) > 1e100 ** (1 / self.likelihood.basis.powers.sum(axis=1).max(initial=1)):
                raise InputError(f"{name} = {value:g} is too large to compute with")
        return point

    def describe(self, point: Array) -> str:
        """Return a tested point as text for a message, such as "cW = 0.3"."""
        return assignments(dict(zip(self.tested, point, strict=False)))

    def outside(self, point: Array) -> Remark:
        """The warning for a point at which the data are impossible."""
        cause = (
            f"The point {self.describe(point)} is outside the model: a yield is negative there, "
            "or 0 in a bin with events, or a factor or a divisor is not positive."
        )
        return warning("outside", cause, "Test another point, or put a floor under the yields.")

    def blinded(self) -> Problem:
        """Return the problem with the Asimov data of the SM at the nominal nuisance parameters."""
        likelihood = self.likelihood
        data = likelihood.expected(
            np.zeros(len(likelihood.monomials)), likelihood.nuisances.nominal
        )
        yields = data[: len(likelihood.bins)]
        if likelihood.counts and yields.min() < 0:
            raise InputError(
                f"the SM yield in bin {likelihood.bins[yields.argmin()]} is {yields.min():.3g}, "
                f"so there are no Asimov data. {FLOOR_ADVICE}"
            )
        return replace(self, data=data, blind=True)

    def pars(self, c: Array, theta: Array) -> Array:
        """Return a point (c, θ) as pyhf's list of parameters."""
        pars, config = self.parameters.values.copy(), self.model.config
        pars[[config.par_slice(name).start for name in self.likelihood.coefficients]] = c
        pars[self.likelihood.nuisances.indices] = theta
        return pars

    @cached_property
    def fitter(self) -> Fitter:
        """The minimiser of the likelihood, which must be one of counts."""
        return Fitter(self.likelihood)

    @property
    def roles(self) -> tuple[Any, ...]:
        """Everything but the model on which results depend. The keys of checkpoints digest it."""
        return self.tested, self.profiled, astuple(self.parameters), self.data

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs the likelihood, but not the model."""
        return {**vars(self), "model": None}

    @cached_property
    def model_digest(self) -> str:
        """A digest of the model, for the keys of checkpoints."""
        main = getattr(self.model, "main_model", None)
        settings = [getattr(main, key, None) for key in ("clip_bin_data", "clip_sample_data")]
        return digest(self.model.spec, self.model.config.modifier_settings, settings)


def listed(names: Names) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(map(str, names))


def coefficients_of(model: Any) -> list[str]:
    """A model's Wilson coefficients; for a stock model, its POI."""
    config = model.config
    return list(getattr(config, "coefficients", {})) or [name for name in [config.poi_name] if name]


def set_up(
    data: Any,
    model: Any,
    tested: Names | None,
    profile: Names = (),
    *,
    blind: bool = False,
    overrides: Overrides | None = None,
    held: Mapping[str, float] | None = None,
) -> Problem:
    """Check the arguments and prepare the likelihood.

    ``held`` gives the values of coefficients that are neither tested nor profiled, where they are
    not 0.
    """
    if type(model) is pyhf.Model:
        check_stock_model(model.spec["channels"])
    config, overrides, held = model.config, overrides or Overrides(), held or {}
    coefficients = getattr(config, "coefficients", {})
    names = tested_names(model, tested)
    parameters = _parameters(model, overrides)
    start = {name: config.par_slice(name).start for name in (*coefficients, *names)}

    # pyhf leaves the POI free only because it is the POI, so it is fixed while another coefficient
    # is tested.
    free = [
        name
        for name, coefficient in coefficients.items()
        if not parameters.fixed[start[name]] and (name != config.poi_name or coefficient.profiled)
    ]
    asked, fixed = listed(profile), {name for name, one in coefficients.items() if one.is_fixed}
    if "all" in asked and "all" not in coefficients:
        asked = [name for name in asked if name != "all"] + list(coefficients.keys() - fixed)
    for name in (*asked, *held):
        if name not in start:
            raise InputError(unknown("coefficient", name, coefficients))
    for name in sorted(fixed.intersection(asked).difference(names, held)):
        raise InputError(f"the measurement fixes {name}, so it cannot be profiled")
    profiled = tuple(sorted({*free, *asked} - {*names, *held}))
    active = (*names, *profiled)

    remarks, placed = list(getattr(model, "remarks", ())), {*active, *held}
    for name, coefficient in coefficients.items():
        value = parameters.values[start[name]]
        if name in held or value == coefficient.start:
            parameters.values[start[name]] = held.get(name, coefficient.value)
        if name not in placed and (value := parameters.values[start[name]]):
            cause = f"{name} is held at {value:g}, not at 0, also in the SM hypothesis."
            remarks.append(note(f"held {name}", cause))
    places = [start[name] for name in active]
    box = Box(parameters.lower[places], parameters.upper[places])
    for name in compress(active, ~(box.lower < box.upper)):
        raise InputError(f"the bounds of {name!r} leave it no room")
    likelihood = prepare(model, active, parameters)
    problem = Problem(
        model,
        parameters,
        likelihood,
        np.zeros(0),
        names,
        profiled,
        box,
        tuple(remarks),
        changes_of(model),
    )
    if blind:
        return problem.blinded()
    return replace(problem, data=likelihood.encode(checked_data(data, model)))


def checked_data(data: Any, model: Any) -> Array:
    """The observations and the auxiliary data as an array."""
    config = model.config
    values = _numbers(data, "the data", config.nmaindata + config.nauxdata)
    if hasattr(model, "main_model") and values[: config.nmaindata].min() < 0:
        bins = [f"{name}[{i}]" for name, size in config.channel_nbins.items() for i in range(size)]
        raise InputError(f"the data: bin {bins[values[: len(bins)].argmin()]} has a negative count")
    return values


def tested_names(model: Any, tested: Names | None) -> tuple[str, ...]:
    """The checked names of the tested coefficients; by default the model's POI."""
    config, known = model.config, coefficients_of(model)
    if tested is None and config.poi_name is None and len(known) != 1:
        choice = f" among {', '.join(known[:12])}" if known else ""
        raise InputError(f"the model has no parameter of interest; name one{choice}")
    if tested is None:
        tested = config.poi_name or known[0]
    names = tuple(listed(tested))
    if not names:
        raise InputError("no coefficient was named")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the coefficient {name!r} is named twice")
        if name not in config.parameters:
            raise InputError(unknown("coefficient", name, known or config.parameters))
        kinds = {kind for other, kind in config.modifiers if other == name}
        if name not in getattr(config, "coefficients", {}) and kinds != {"normfactor"}:
            raise InputError(
                f"{name!r} is a {' and '.join(sorted(kinds)) or 'custom'} parameter; only Wilson "
                "coefficients and normfactors can be tested"
            )
    return names


def _parameters(model: Any, overrides: Overrides) -> Parameters:
    config = model.config

    def chosen(given: Any, suggested: Any) -> Any:
        return suggested() if given is None else given

    values = _numbers(chosen(overrides.init_pars, config.suggested_init), "init_pars", config.npars)
    fixed = chosen(overrides.fixed_params, config.suggested_fixed)
    is_fixed = _numbers(fixed, "fixed_params", config.npars).astype(bool)
    try:
        bounds = np.array(chosen(overrides.par_bounds, config.suggested_bounds), dtype=float)
        bounds = bounds.reshape(config.npars, 2)
    except (TypeError, ValueError):
        raise InputError(f"par_bounds must be {config.npars} pairs of numbers") from None
    # None arrives as NaN, and so means no bound.
    lower, upper = physical_bounds(model, bounds).T
    if np.any(lower > upper):
        name = config.par_names[np.argmax(lower > upper)]
        raise InputError(f"the bounds of {name!r} must be [low, high]")
    for index in np.flatnonzero(is_fixed & ((values < lower) | (values > upper))):
        if (name := config.par_names[index]) not in getattr(config, "coefficients", {}):
            raise InputError(f"{name!r} is fixed at {values[index]:g}, outside its bounds")
    return Parameters(values, lower, upper, is_fixed)


def _numbers(values: Any, what: str, size: int) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what}: numbers are needed") from None
    if array.shape != (size,):
        raise InputError(f"{what}: {size} values are needed, not {array.size}")
    if not np.isfinite(array).all():
        raise InputError(f"{what}: value {np.isfinite(array).argmin()} is NaN or infinite")
    return array
