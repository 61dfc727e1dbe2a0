"""Change the settings of a measurement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import Spec, as_loaded, separate_staterror
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.patterns import matching
from pyhf_eft.workspace.pyhf_model.coefficients import NO_BOUND
from pyhf_eft.workspace.pyhf_model.combine_modifiers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, template_monomial
from pyhf_eft.workspace.pyhf_model.staterrors import groups
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record
from pyhf_eft.workspace.storage.schema import located

#: The modifiers whose parameters have an auxiliary measurement.
_CONSTRAINED = ("histosys", "lumi", "normsys", "shapesys", "staterror", *COMBINE_SET)


def configure(
    workspace: files.Source,
    *,
    poi: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    split_staterror: bool = False,
    stat_only: bool = False,
) -> Workspace | GaussianMeasurement:
    """Set the POI, fix parameters and state bounds, in every measurement.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        poi: The new parameter of interest.
        fix: The value at which to hold the parameters that each name or shell-style pattern
            fits; None for their nominal value. A name counts before a pattern. A parameter with
            several bins, such as a ``staterror``, is held in all of them.
        bounds: ``(low, high)`` for each of these parameters; an end may be infinite. The bounds
            of a coefficient are physical, and shape the distribution of the test statistic.
        split_staterror: Whether each template that shares a ``staterror`` with samples of another
            monomial gets its own, with the template's name appended.
        stat_only: Whether to hold every constrained parameter at its nominal value, Monte Carlo
            errors included. Free normalisations stay free.

    Returns:
        The changed copy. It notes ``fix`` and ``stat_only``, and its results repeat that.

    Example:
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"cW": 0.3}}
        >>> configure(spec, bounds={"cW": (0, 5)})["parameters"]
        [{'name': 'cW', 'bounds': [[0.0, 5.0]]}]
    """
    loaded = as_loaded(workspace)
    if split_staterror:
        loaded = _split_staterrors(loaded)
    spec = _configured(loaded, poi, fix or {}, bounds or {}, stat_only)
    if stat_only:
        record(spec, "stat. only")
    if fix:
        record(spec, describe_fixes(fix))
    return type(loaded)(spec, source=loaded.source)


def describe_fixes(fix: Mapping[str, float | None]) -> str:
    """The change that holding these parameters is."""
    held = (name if v is None else f"{name}={_value(name, v):.15g}" for name, v in fix.items())
    return f"fixed {' '.join(held)}"


def define_settings(
    loaded: Workspace | GaussianMeasurement,
    poi: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> Workspace | GaussianMeasurement:
    """The same for a model that is being built, whose settings are therefore no change."""
    return type(loaded)(_configured(loaded, poi, fix or {}, bounds or {}), source=loaded.source)


def _configured(
    loaded: Workspace | GaussianMeasurement,
    poi: str | None,
    fix: Mapping[str, float | None],
    bounds: Mapping[str, Sequence[float]],
    stat_only: bool = False,
) -> Spec:
    spec, stock = files.read(loaded), set()
    if isinstance(loaded, Workspace):
        stock = {name for name, kind in loaded.modifiers if kind not in EFT_TYPES}
        configs = [measurement["config"] for measurement in spec["measurements"]]
    else:
        configs = [spec]
    with located(loaded.source):
        ranges = {name: _range(name, pair) for name, pair in bounds.items()}
        known = [*loaded.coefficients, *sorted(stock)]
        values = _held(fix, known)
        if stat_only:
            values = dict.fromkeys(constrained_names(loaded)) | values
        names = list(dict.fromkeys([*values, *ranges]))
        for name in [*names, poi] if poi else names:
            if name not in known:
                raise InputError(unknown("parameter", name, known))
    for index, config in enumerate(configs):
        # Only pyhf's model knows the size and the default bounds of a stock parameter.
        model: Any = None
        if stock.intersection([*names, poi]) and isinstance(loaded, Workspace):
            model = loaded.model(measurement_index=index, poi_name=poi or None)
        if poi:
            config["poi"] = poi
        for name in names:
            setting = _setting(config, name)
            value, parameter = values.get(name), None
            if name in stock:
                parameter = model.config.param_set(name)
            if name in ranges:
                setting["bounds"] = [ranges[name]]
            if value is not None:
                setting.update(fixed=True, inits=[value])
            elif name in values and not setting.get("fixed"):
                setting.update(fixed=True, inits=_nominal(parameter, setting))
            if name in stock:
                with located(loaded.source):
                    _fit_to(parameter, setting, value is not None, name in ranges)
    return spec


def _held(fix: Mapping[str, float | None], known: Sequence[str]) -> dict[str, float | None]:
    """The value for each parameter that the patterns fit."""
    values: dict[str, float | None] = {}
    for pattern in sorted(fix, key=lambda pattern: pattern in known):
        whole = pattern.rpartition("[")[0]
        if pattern not in known and whole in known and pattern.endswith("]"):
            raise InputError(f"{pattern}: pyhf fixes all bins of {whole!r} or none; name it alone")
        value = None if fix[pattern] is None else _value(pattern, fix[pattern])
        values.update(dict.fromkeys(matching(pattern, known, "parameter"), value))
    return values


def constrained_names(loaded: Workspace | GaussianMeasurement) -> list[str]:
    """The parameters that have an auxiliary measurement."""
    if not isinstance(loaded, Workspace):
        raise InputError(
            "a Gaussian measurement has one covariance, so its statistical part is not known; "
            "write a measurement with the statistical errors alone"
        )
    return sorted({name for name, kind in loaded.modifiers if kind in _CONSTRAINED})


def _nominal(parameter: Any, setting: Spec) -> list[float]:
    """What a stock parameter's auxiliary data say, or its start; for a coefficient, 0."""
    if parameter is None:
        return [float(np.clip(0.0, *setting.get("bounds", [[0.0, 0.0]])[0]))]
    if not parameter.constrained:
        return list(parameter.suggested_init)
    per_unit = parameter.factors if parameter.pdf_type == "poisson" else 1.0
    return np.divide(parameter.auxdata, per_unit).tolist()


def _value(name: str, value: Any) -> float:
    number = files.read(value, f"the value of {name!r}")
    if not isinstance(number, int | float):
        raise InputError(f"{name!r} must be fixed at one number, not {value!r}")
    return number


def _range(name: str, pair: Any) -> list[float]:
    try:
        low, high = np.clip(np.array(pair, dtype=float), -NO_BOUND, NO_BOUND).tolist()
        if float(low) < float(high):
            return [low, high]
    except (TypeError, ValueError):
        pass
    raise InputError(f"the bounds of {name!r} must be [low, high], not {pair!r}")


def _setting(config: Spec, name: str) -> Spec:
    settings = config.setdefault("parameters", [])
    if all(setting["name"] != name for setting in settings):
        settings.append({"name": name})
    return next(setting for setting in settings if setting["name"] == name)


def _fit_to(parameter: Any, setting: Spec, new_value: bool, new_bounds: bool) -> None:
    """Repeat what is new for each bin of a stock parameter, and keep it within its bounds."""
    if new_value:
        setting["inits"] = setting["inits"] * parameter.n_parameters
    if new_bounds:
        setting["bounds"] = setting["bounds"] * parameter.n_parameters
    starts = setting.get("inits", parameter.suggested_init)
    low, high = np.transpose(setting.get("bounds", parameter.suggested_bounds))
    inside = np.clip(starts, low, high).tolist()
    if inside == list(starts):
        return
    if setting.get("fixed"):
        raise InputError(
            f"{setting['name']!r} would be fixed at {starts[0]:g}, outside its bounds "
            f"[{low[0]:g}, {high[0]:g}]; widen them with --bounds (bounds=)"
        )
    setting["inits"] = inside


def _split_staterrors(loaded: Workspace | GaussianMeasurement) -> Workspace:
    if not isinstance(loaded, Workspace):
        raise InputError(f"{loaded.source}: a Gaussian measurement has no staterror to split")
    spec = files.read(loaded)
    every = [group for group in groups(spec["channels"]) if group.kind == "staterror"]
    mixed = {group.name for group in every if group.mixed}
    for group in every:
        for sample in group.samples:
            if group.name in mixed and template_monomial(sample):
                separate_staterror(spec, sample, group.name, loaded)
    return Workspace(spec, source=loaded.source)
