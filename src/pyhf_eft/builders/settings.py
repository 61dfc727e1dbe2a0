"""Change the settings of a measurement: its POI, its fixed parameters and their bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import Spec, as_loaded, settings_of
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.workspace.gaussian import GaussianMeasurement, GaussianModel
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.patterns import matching
from pyhf_eft.workspace.pyhf_model.coefficients import NO_BOUND
from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.combine_modifiers import required_parameter
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_modifiers
from pyhf_eft.workspace.pyhf_model.staterrors import groups, split_staterrors
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record
from pyhf_eft.workspace.storage.schema import located

#: The recorded change of a model whose constrained parameters are held at their nominal values.
AT_NOMINAL = "stat. only"
#: The stock modifiers whose parameters have an auxiliary measurement.
_CONSTRAINED_TYPES = ("histosys", "lumi", "normsys", "shapesys", "staterror")


def with_settings(
    workspace: files.Source,
    *,
    poi: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    split_staterror: bool = False,
    nominal_only: bool = False,
) -> Workspace | GaussianMeasurement:
    """The part of ``build.configure`` that needs no fit.

    ``nominal_only`` holds every constrained parameter at its nominal value.
    """
    loaded = as_loaded(workspace)
    if split_staterror:
        loaded = _split_staterrors(loaded)
    spec = _configured_spec(loaded, poi, fix or {}, bounds or {}, nominal_only)
    if nominal_only:
        record(spec, AT_NOMINAL)
    if fix:
        record(spec, describe_fixes(fix))
    return loaded.edited(spec)


def describe_fixes(fix: Mapping[str, float | None]) -> str:
    """The text that records these fixed parameters as a change, such as "fixed mu=1"."""
    held = (
        name if v is None else f"{name}={_checked_value(name, v):.15g}" for name, v in fix.items()
    )
    return f"fixed {' '.join(held)}"


def define_settings(
    loaded: Workspace | GaussianMeasurement,
    poi: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> Workspace | GaussianMeasurement:
    """Set the POI, fixed values and bounds as :func:`with_settings` does, but record no change.

    This is for a model that is being built, whose settings are part of its definition.
    """
    return loaded.edited(_configured_spec(loaded, poi, fix or {}, bounds or {}))


def _configured_spec(
    loaded: Workspace | GaussianMeasurement,
    poi: str | None,
    fix: Mapping[str, float | None],
    bounds: Mapping[str, Sequence[float]],
    nominal_only: bool = False,
) -> Spec:
    """A copy of the spec with the POI, fixed values and bounds set in every measurement."""
    spec, stock = files.read(loaded), set()
    if isinstance(loaded, Workspace):
        stock = {name for name, kind in loaded.modifiers if kind not in EFT_TYPES}
        configs = [measurement["config"] for measurement in spec["measurements"]]
    else:
        configs = [spec]
    with located(loaded.source):
        ranges = {name: _checked_bounds(name, pair) for name, pair in bounds.items()}
        known = [*loaded.coefficients, *sorted(stock)]
        values = fixed_values(fix, known)
        if nominal_only:
            values = dict.fromkeys(_constrained_names(require_nuisances(loaded))) | values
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
            setting = _find_or_add_setting(config, name)
            value, parameter = values.get(name), None
            if name in stock:
                parameter = model.config.param_set(name)
            if name in ranges:
                setting["bounds"] = [ranges[name]]
            if value is not None:
                setting.update(fixed=True, inits=[value])
            elif name in values and not setting.get("fixed"):
                # A coefficient is nominally 0, or at the bound that is nearest to 0.
                sm = float(np.clip(0.0, *setting.get("bounds", [[0.0, 0.0]])[0]))
                setting.update(fixed=True, inits=nominal_values(parameter) if parameter else [sm])
            if name in stock:
                with located(loaded.source):
                    _adapt_to_parameter(parameter, setting, value is not None, name in ranges)
    return spec


def fixed_values(fix: Mapping[str, float | None], known: Sequence[str]) -> dict[str, float | None]:
    """The fixed value of each parameter that a pattern matches. Exact names override patterns."""
    values: dict[str, float | None] = {}
    for pattern in sorted(fix, key=lambda pattern: pattern in known):
        whole = pattern.rpartition("[")[0]
        if pattern not in known and whole in known and pattern.endswith("]"):
            raise InputError(f"{pattern}: pyhf fixes all bins of {whole!r} or none; name it alone")
        value = None if fix[pattern] is None else _checked_value(pattern, fix[pattern])
        values.update(dict.fromkeys(matching(pattern, known, "parameter"), value))
    return values


def require_nuisances(loaded: Any) -> Any:
    """Return a workspace or its model, and refuse a measurement, which has nothing to hold."""
    if isinstance(loaded, GaussianMeasurement | GaussianModel):
        raise InputError(
            "a Gaussian measurement has one covariance, so its statistical part is not known; "
            "write a measurement with the statistical errors alone"
        )
    return loaded


def _constrained_names(loaded: Workspace) -> list[str]:
    """The parameters that have an auxiliary measurement."""
    return sorted(
        {
            modifier["name"]
            for modifier in all_modifiers(loaded)
            if modifier["type"] in _CONSTRAINED_TYPES
            or (modifier["type"] in COMBINE_SET and "auxdata" in required_parameter(modifier))
        }
    )


def nominal_values(parameter: Any) -> list[float]:
    """A stock parameter's values by its auxiliary data, or its start values if it has none."""
    if not parameter.constrained:
        return list(parameter.suggested_init)
    per_unit = parameter.factors if parameter.pdf_type == "poisson" else 1.0
    return np.divide(parameter.auxdata, per_unit).tolist()


def _checked_value(name: str, value: Any) -> float:
    number = files.read(value, f"the value of {name!r}")
    if not isinstance(number, int | float):
        raise InputError(f"{name!r} must be fixed at one number, not {value!r}")
    return number


def _checked_bounds(name: str, pair: Any) -> list[float]:
    """A pair as ``[low, high]``, with ``NO_BOUND`` in place of infinity."""
    try:
        low, high = np.clip(np.array(pair, dtype=float), -NO_BOUND, NO_BOUND).tolist()
        if float(low) < float(high):
            return [low, high]
    except (TypeError, ValueError):
        pass
    raise InputError(f"the bounds of {name!r} must be [low, high], not {pair!r}")


def _find_or_add_setting(config: Spec, name: str) -> Spec:
    settings = config.setdefault("parameters", [])
    if all(setting["name"] != name for setting in settings):
        settings.append({"name": name})
    return next(setting for setting in settings if setting["name"] == name)


def _adapt_to_parameter(parameter: Any, setting: Spec, new_value: bool, new_bounds: bool) -> None:
    """Repeat a new value or new bounds for each bin of a stock parameter, in place.

    A start value outside the bounds is moved inside them. A fixed value outside them is an error.
    """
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
    """A copy in which no template shares a staterror with samples of another monomial."""
    if not isinstance(loaded, Workspace):
        raise InputError(f"{loaded.source}: a Gaussian measurement has no staterror to split")
    spec = files.read(loaded)
    mixed = {group.name for group in groups(spec["channels"]) if group.mixed}
    split_staterrors(spec, mixed, settings_of(spec))
    return loaded.edited(spec)
