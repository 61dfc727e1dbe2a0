"""What the builders share: finding samples, the measurement's settings, and patches."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.workspace import files
from pyhf_eft.workspace.coefficients import NO_BOUND
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.loading import load

Spec = dict[str, Any]


def as_loaded(source: files.Source) -> Workspace | GaussianMeasurement:
    """Load a source, unless it is loaded and validated already."""
    return source if isinstance(source, Workspace | GaussianMeasurement) else load(source)


def editable(source: files.Source) -> tuple[Spec, Workspace]:
    """A HistFactory workspace, and a copy of it to edit."""
    workspace = as_loaded(source)
    if not isinstance(workspace, Workspace):
        raise InputError(
            f"{workspace.source}: a Gaussian measurement has no samples; edit its 'terms'"
        )
    return files.read(workspace), workspace


def find(spec: Spec, sample: str, channel: str | None) -> list[tuple[Spec, Spec]]:
    """The sample in one channel, or in every channel that has it, each with its channel."""
    channels = [one for one in spec["channels"] if channel in (None, one["name"])]
    if not channels:
        raise InputError(unknown("channel", channel, [one["name"] for one in spec["channels"]]))
    found = [(one, s) for one in channels for s in one["samples"] if s["name"] == sample]
    if not found:
        names = dict.fromkeys(s["name"] for one in channels for s in one["samples"])
        raise InputError(unknown("sample", sample, names))
    return found


def finish(spec: Spec, source: str) -> Workspace:
    """Validate an edited spec, and make a coefficient the POI of measurements that lack one."""
    workspace = Workspace(spec, source=source)
    names = workspace.coefficients
    for measurement in workspace["measurements"]:
        config = measurement["config"]
        old = config["poi"]
        if old in names or not names:
            continue
        config["poi"] = names[0]
        fixed = any(p["name"] == old and p.get("fixed") for p in config["parameters"])
        if (old, "normfactor") in workspace.modifiers and not fixed:
            warnings.warn(
                f"The former parameter of interest {old!r} stays free, so it can absorb an overall "
                f"change of rate. To hold it, use --fix {old}=1 (build.configure(fix=...)).",
                InputWarning,
                stacklevel=3,
            )
    return workspace


def configure(
    workspace: files.Source,
    *,
    poi: str | None = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> Workspace | GaussianMeasurement:
    """In every measurement: set the POI, ``fix`` parameters, and state physical ``bounds``."""
    loaded = as_loaded(workspace)
    spec, known = files.read(loaded), list(loaded.coefficients)
    if isinstance(loaded, Workspace):
        known += [name for name, _ in loaded.modifiers]
        configs = [measurement["config"] for measurement in spec["measurements"]]
    else:
        configs = [spec]
    changes = [(name, {"fixed": True, "inits": [value]}) for name, value in (fix or {}).items()]
    changes += [
        (name, {"bounds": [np.clip(pair, -NO_BOUND, NO_BOUND)]})
        for name, pair in (bounds or {}).items()
    ]
    for name in {*(name for name, _ in changes), *[poi] * bool(poi)} - set(known):
        raise InputError(f"{loaded.source}: {unknown('parameter', name, known)}")
    for config in configs:
        if poi:
            config["poi"] = poi
        for name, change in changes:
            settings = config.setdefault("parameters", [])
            if all(setting["name"] != name for setting in settings):
                settings.append({"name": name})
            next(setting for setting in settings if setting["name"] == name).update(change)
    return type(loaded)(spec, source=loaded.source)


def patch(before: files.Source, after: files.Source) -> list[Spec]:
    """The JSON Patch that turns one workspace into another.

    >>> patch({"samples": [{"name": "WW"}]}, {"samples": [{"name": "WW"}, {"name": "WW_cW"}]})
    [{'op': 'add', 'path': '/samples/1', 'value': {'name': 'WW_cW'}}]
    """
    return list(_differences(files.read(before), files.read(after), ""))


def _differences(old: Any, new: Any, path: str) -> Iterator[Spec]:
    # Unlike jsonpatch.make_patch, this never moves values between unrelated places.
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            escaped = key.replace("~", "~0").replace("/", "~1")
            yield from _differences(old[key], new[key], f"{path}/{escaped}")
    elif (
        isinstance(old, list)
        and isinstance(new, list)
        and all(isinstance(x, dict) for x in old + new)
    ):
        names = {item.get("name") for item in new}
        gone = [i for i, item in enumerate(old) if item.get("name") not in names]
        kept = [item for item in old if item.get("name") in names][: len(new)]
        if len(kept) + len(gone) < len(old):
            yield {"op": "replace", "path": path, "value": new}
            return
        yield from ({"op": "remove", "path": f"{path}/{i}"} for i in reversed(gone))
        for index, item in enumerate(new):
            if index < len(kept):
                yield from _differences(kept[index], item, f"{path}/{index}")
            else:
                yield {"op": "add", "path": f"{path}/{index}", "value": item}
    else:
        yield {"op": "replace", "path": path, "value": new}
