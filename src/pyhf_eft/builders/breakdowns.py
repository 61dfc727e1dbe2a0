"""Drop bins from a workspace or a Gaussian measurement, to see which bins a result rests on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import Spec, as_loaded, as_names
from pyhf_eft.exceptions import InputError
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.patterns import matches, matching
from pyhf_eft.workspace.pyhf_model.modifiers import all_modifiers, spec_coefficients
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record
from pyhf_eft.workspace.storage.schema import located

#: The modifier types that have one parameter for each bin.
_PER_BIN_TYPES = ("staterror", "shapesys", "shapefactor", "binerror", "bincount")
#: The keys of a parameter's setting that hold one value for each of its bins.
_PER_BIN_SETTINGS = ("inits", "bounds", "auxdata", "factors", "sigmas")

#: For each bin, whether it stays.
_Mask = list[bool]


def drop_bins(
    workspace: files.Source, patterns: str | Sequence[str]
) -> Workspace | GaussianMeasurement:
    """Leave bins out of the likelihood, such as those beyond the validity of the EFT.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        patterns: Shell-style patterns, each of which must fit something. In a workspace, a bin is
            ``"SR[3]"``, counted from 0, and a channel's name stands for all its bins. In a
            Gaussian measurement, a bin is its label, or ``"bin 3"`` if it has none.

    Returns:
        The copy without those bins. A channel's remaining bins are renumbered. A Gaussian
        measurement keeps the covariance of its remaining bins.

    Example:
        >>> spec = {"observed": [9, 4], "sm": [8, 2], "errors": [3, 1], "terms": {"cW": [1, 5]}}
        >>> drop_bins({**spec, "bins": ["low", "high"]}, "high")["terms"]
        {'cW': [1]}
    """
    loaded = as_loaded(workspace)
    spec = files.read(loaded)
    with located(loaded.source):
        if isinstance(loaded, GaussianMeasurement):
            _drop_from_measurement(spec, as_names(patterns))
        else:
            _drop_from_workspace(spec, as_names(patterns))
    if as_names(patterns):
        record(spec, f"without {' '.join(as_names(patterns))}")
    return loaded.edited(spec)


def _drop_from_measurement(spec: Spec, patterns: list[str]) -> None:
    labels = spec.setdefault("bins", [f"bin {index}" for index in range(len(spec["sm"]))])
    gone = {label for pattern in patterns for label in matching(pattern, labels, "bin")}
    stays = [label not in gone for label in labels]
    if not any(stays):
        raise InputError("no bin is left")
    for key in spec.keys() & {"observed", "sm", "errors", "bins", "terms"}:
        spec[key] = _kept_bins(spec[key], stays)
    for key in spec.keys() & {"covariance", "correlation"}:
        spec[key] = [_kept_bins(row, stays) for row in compress(spec[key], stays)]
    for block in spec.get("blocks", []):
        first, rows = int(block["first"]), block["covariance"]
        own = stays[first : first + len(rows)]
        block["first"] = sum(stays[:first])
        block["covariance"] = [_kept_bins(row, own) for row in compress(rows, own)]
    if "blocks" in spec:
        spec["blocks"] = [block for block in spec["blocks"] if block["covariance"]]
    for key in spec.keys() & {"factors", "divisors"}:
        spec[key] = [_kept_bins(terms, stays) for terms in spec[key]]


def _drop_from_workspace(spec: Spec, patterns: list[str]) -> None:
    masks = _channel_masks(spec, patterns)
    if not any(map(any, masks.values())):
        raise InputError("no bin is left")
    by_parameter = _parameter_masks(spec, masks)
    modifiers, coefficients = _modifier_names(spec), set(spec_coefficients(spec))
    for key in ("channels", "observations"):
        spec[key] = [item for item in spec[key] if any(masks.get(item["name"], [True]))]
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            with located(f"the sample {sample['name']!r} in channel {channel['name']!r}"):
                _decouple_morphs(sample, masks[channel["name"]])
            for holder in (sample, *sample["modifiers"]):
                holder["data"] = _kept_bins(holder["data"], masks[channel["name"]])
    for observation in spec["observations"]:
        if observation["name"] in masks:
            observation["data"] = _kept_bins(observation["data"], masks[observation["name"]])
    lost = coefficients - set(spec_coefficients(spec))
    if lost:
        LOG.info(f"No term of {listing(sorted(lost))} is left.")
    gone = lost | (modifiers - _modifier_names(spec) - coefficients)
    for measurement in spec["measurements"]:
        config = measurement["config"]
        if config["poi"] in gone:
            config["poi"] = ""
        config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
        for setting in config["parameters"]:
            _trim_setting(setting, by_parameter.get(setting["name"]))


def _decouple_morphs(sample: Spec, stays: _Mask) -> None:
    """Make the morphs of a sample act on each bin separately, if some of its bins are dropped.

    A linear morph whose variations have the sample's sum keeps that sum without ``normalise``.
    """
    morphs = [m["data"] for m in sample["modifiers"] if m["type"] == "morph"]
    if all(stays) or not morphs:
        return
    total, left = sum(sample["data"]), sum(compress(sample["data"], stays))
    if np.sign(total) != np.sign(left):
        raise InputError("its morphs depend on the sign of its sum, which these bins would change")
    for data in morphs:
        keeps_sum = np.allclose([sum(data["hi_data"]), sum(data["lo_data"])], total)
        if data.pop("normalise", False) and (data.get("log") or not keeps_sum):
            raise InputError(
                "a morph that restores its sum, as shapeN does, ties its bins together; drop the "
                "whole channel, or drop the bins from the histograms"
            )


def _channel_masks(spec: Spec, patterns: list[str]) -> dict[str, _Mask]:
    """For each channel, which of its bins stay because no pattern matches them."""
    bins = {
        channel["name"]: [
            f"{channel['name']}[{index}]" for index in range(len(channel["samples"][0]["data"]))
        ]
        for channel in spec["channels"]
    }
    every, gone = [name for names in bins.values() for name in names], set()
    for pattern in patterns:
        # SR[1] is a bin of SR, never the channel SR1.
        is_bin = pattern.endswith("]") and pattern not in bins
        channels = [] if is_bin else matches(pattern, list(bins))
        whole = [name for channel in channels for name in bins[channel]]
        gone.update(whole or matching(pattern, every, "bin"))
    return {channel: [name not in gone for name in names] for channel, names in bins.items()}


def _parameter_masks(spec: Spec, masks: Mapping[str, _Mask]) -> dict[str, _Mask]:
    """For each per-bin parameter, which of its components stay, in pyhf's order."""
    places: dict[tuple[str, str], set[str]] = {}
    for channel in spec["channels"]:
        for modifier in all_modifiers({"channels": [channel]}):
            if modifier["type"] in _PER_BIN_TYPES:
                places.setdefault((modifier["name"], modifier["type"]), set()).add(channel["name"])
    result = {}
    for (name, kind), channels in places.items():
        parts = [masks[channel] for channel in sorted(channels)]
        if kind == "shapefactor":  # All its channels share the same components.
            parts = [list(part) for part in {tuple(part) for part in parts if any(part)}]
            if len(parts) > 1:
                raise InputError(
                    f"the shapefactor {name!r} ties the bins of {listing(sorted(channels))} "
                    "together, so drop the same bins from each"
                )
        result[name] = [stays for part in parts for stays in part]
    return result


def _trim_setting(setting: Spec, stays: _Mask | None) -> None:
    """Remove the values of the dropped bins from a parameter's setting, in place."""
    for key in setting.keys() & set(_PER_BIN_SETTINGS):
        if stays is not None and len(setting[key]) == len(stays):
            setting[key] = _kept_bins(setting[key], stays)


def _modifier_names(spec: Spec) -> set[str]:
    return {modifier["name"] for modifier in all_modifiers(spec)}


def _kept_bins(data: Any, stays: _Mask) -> Any:
    """A per-bin list, or a mapping that holds such lists, without the dropped bins."""
    if isinstance(data, dict):
        return {key: _kept_bins(values, stays) for key, values in data.items()}
    return list(compress(data, stays)) if isinstance(data, list) else data
