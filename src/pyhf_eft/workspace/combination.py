"""Combine several workspaces into one, and merge the settings of their measurements."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing, unused
from pyhf_eft.workspace.pyhf_model.coefficients import merge_settings
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_modifiers
from pyhf_eft.workspace.storage import files

Spec = dict[str, Any]


def combine_workspaces(parts: Sequence[Workspace], independent: bool) -> Spec:
    """The spec of the joint likelihood of several workspaces.

    Coefficients with the same name are one parameter. Nuisance parameters with the same name are
    shared too, unless ``independent`` is set.
    """
    channels = Counter(name for part in parts for name in part.channels)
    repeated = [name for name, count in channels.items() if count > 1]
    if repeated:
        raise InputError(f"the channel {repeated[0]!r} is in two of them; rename one")
    specs = [files.read(part) for part in parts]
    if independent:
        _rename_shared_nuisances(specs)
    elif shared := _shared_nuisances(specs):
        _warn(
            "The inputs have nuisance parameters of the same name, which they share, as in pyhf: "
            f"{listing(shared)}. To give each input its own, use --independent "
            "(load(..., independent=True))."
        )
    # An observation without a channel is dropped, or it could be taken for the observation of
    # another input's channel of that name.
    observations = [
        item
        for spec, part in zip(specs, parts, strict=True)
        for item in spec["observations"]
        if item["name"] in part.channels
    ]
    return {
        "channels": [channel for spec in specs for channel in spec["channels"]],
        "measurements": _combined_measurements(specs, [part.source for part in parts]),
        "observations": observations,
        "version": specs[0]["version"],
    }


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _configs_by_name(spec: Spec) -> dict[str, Spec]:
    return {measurement["name"]: measurement["config"] for measurement in spec["measurements"]}


def _combined_measurements(specs: Sequence[Spec], sources: Sequence[str]) -> list[Spec]:
    """One combined measurement for each measurement name of the inputs.

    The names that all inputs have come first. An input that lacks a name contributes the settings
    of its default measurement.
    """
    inputs = [_configs_by_name(spec) for spec in specs]
    names = list(dict.fromkeys(name for configs in inputs for name in configs))
    common = [name for name in names if all(name in configs for configs in inputs)]
    defaults = []
    for configs, source in zip(inputs, sources, strict=True):
        first = next(iter(configs))
        default = common[0] if common else first
        defaults.append(configs[default])
        if configs[default]["parameters"] != configs[first]["parameters"]:
            _warn(
                f"The combination's default measurement is {default!r}, which all inputs have. "
                f"Alone, {source} would use {first!r}, which has other settings."
            )
    if not common:
        # With no name in common, the default measurement joins the first measurement of each
        # input. It needs a new name if some input uses that name for a later measurement.
        label = unused(names[0], {name for configs in inputs for name in list(configs)[1:]})
        names = list(dict.fromkeys([label, *names]))
    return [
        _joined_measurement(
            name, [c.get(name, default) for c, default in zip(inputs, defaults, strict=True)]
        )
        for name in dict.fromkeys([*common, *names])
    ]


def _joined_measurement(name: str, configs: Sequence[Spec]) -> Spec:
    """One measurement with the merged settings of ``configs``, and their POI if they agree."""
    pois = {config["poi"] for config in configs} - {""}
    try:
        settings = merge_settings([config["parameters"] for config in configs])
    except InputError as error:
        raise InputError(
            f"measurement {name!r}: {error}. For a nuisance parameter, --independent "
            "(independent=True) gives each input its own"
        ) from None
    poi = pois.pop() if len(pois) == 1 else ""
    return {"name": name, "config": {"poi": poi, "parameters": settings}}


def _non_eft_parameters(spec: Spec) -> set[str]:
    """The names of all parameters but the coefficients."""
    return {m["name"] for m in all_modifiers(spec) if m["type"] not in EFT_TYPES}


def _shared_nuisances(specs: Sequence[Spec]) -> list[str]:
    """The parameters that occur in several inputs, except those that are a POI in all of them."""
    users: Counter[str] = Counter()
    nuisances: set[str] = set()
    for spec in specs:
        own = _non_eft_parameters(spec)
        users.update(own)
        nuisances |= own - {config["poi"] for config in _configs_by_name(spec).values()}
    return sorted(name for name in nuisances if users[name] > 1)


def _rename_shared_nuisances(specs: Sequence[Spec]) -> None:
    """Append the input's number to the name of each shared nuisance parameter, in place."""
    shared = _shared_nuisances(specs)
    taken = {name for spec in specs for name in _non_eft_parameters(spec)}
    for number, spec in enumerate(specs, 1):
        own = _non_eft_parameters(spec)
        names = {name: unused(f"{name}_{number}", taken) for name in shared if name in own}
        if "lumi" in names:
            _lumi_to_normsys(spec)
        for modifier in all_modifiers(spec):
            if modifier["type"] not in EFT_TYPES:
                modifier["name"] = names.get(modifier["name"], modifier["name"])
        for config in _configs_by_name(spec).values():
            config["poi"] = names.get(config["poi"], config["poi"])
            config["parameters"] = [
                {**setting, "name": names.get(setting["name"], setting["name"])}
                for setting in config["parameters"]
                # A setting for a parameter that this input lacks must not act on another input.
                if setting["name"] not in taken - own
            ]


def _lumi_to_normsys(spec: Spec) -> None:
    """Turn the lumi modifier into a normsys of the same size, since pyhf allows only one lumi."""
    modifiers = [modifier for modifier in all_modifiers(spec) if modifier["type"] == "lumi"]
    if not modifiers:
        return
    settings: list[Spec] = [
        next((setting for setting in config["parameters"] if setting["name"] == "lumi"), {})
        for config in _configs_by_name(spec).values()
    ]
    sigma = settings[0].get("sigmas", [0.0])[0]
    same = all((s.get("auxdata"), s.get("sigmas")) == ([1], [sigma]) for s in settings)
    if not (same and 0 < sigma < 1):
        raise InputError(
            "to be made independent, each input's lumi needs 'auxdata': [1] and the same 'sigmas' "
            "between 0 and 1 in all its measurements"
        )
    for modifier in modifiers:
        modifier.update(type="normsys", data={"hi": 1 + sigma, "lo": 1 - sigma})
    for setting in settings:
        pulls = _lumi_setting_as_pull(setting, sigma)
        setting.clear()
        setting.update(pulls)
    LOG.info(
        "pyhf allows one lumi modifier, so each input's becomes a normsys of the same size. The "
        "two agree at 0 and ±1σ, and differ elsewhere at second order in σ."
    )


def _lumi_setting_as_pull(setting: Mapping[str, Any], sigma: float) -> Spec:
    """A lumi setting with its start value and bounds converted to pulls, (value − 1) / σ."""
    result = {key: setting[key] for key in ("name", "fixed") if key in setting}
    if "inits" in setting:
        result["inits"] = [(setting["inits"][0] - 1) / sigma]
    if "bounds" in setting:
        result["bounds"] = [[(bound - 1) / sigma for bound in setting["bounds"][0]]]
    return result
