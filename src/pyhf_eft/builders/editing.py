"""Helpers that the builders share: find samples, finish an edit, and express it as a patch."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.loading import load
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import forget

Spec = dict[str, Any]

#: The keys of a Gaussian measurement whose relative terms multiply or divide its prediction.
RATIO_KEYS = ("factors", "divisors")


def as_loaded(source: files.Source) -> Workspace | GaussianMeasurement:
    """Load a source, unless it is loaded and validated already."""
    return source if isinstance(source, Workspace | GaussianMeasurement) else load(source)


def editable(source: files.Source) -> tuple[Spec, Workspace]:
    """A copy of a HistFactory workspace's spec to edit, and the loaded workspace itself."""
    workspace = as_loaded(source)
    if not isinstance(workspace, Workspace):
        raise InputError(
            f"{workspace.source}: a Gaussian measurement has no samples; edit its 'terms'"
        )
    return files.read(workspace), workspace


def find(spec: Spec, sample: str, channel: str | Sequence[str] | None) -> list[tuple[Spec, Spec]]:
    """The pairs (channel, sample) for the named sample.

    The sample must be in each channel that ``channel`` names. With None, every channel that has the
    sample is taken.
    """
    known = [one["name"] for one in spec["channels"]]
    named = None if channel is None else as_names(channel)
    if named == []:
        raise InputError("no channel was named")
    for name in named or ():
        if name not in known:
            raise InputError(unknown("channel", name, known))
    channels = [one for one in spec["channels"] if named is None or one["name"] in named]
    found = [(one, s) for one in channels for s in one["samples"] if s["name"] == sample]
    if not found:
        names = dict.fromkeys(s["name"] for one in channels for s in one["samples"])
        raise InputError(unknown("sample", sample, names))
    lacking = set(named or ()) - {one["name"] for one, _ in found}
    if lacking:
        raise InputError(f"channel {min(lacking)!r} has no sample {sample!r}")
    return found


def as_names(names: str | Sequence[str]) -> list[str]:
    """One name, or any collection of them, as a list."""
    return files.read([names] if isinstance(names, str) else list(names), "names")


def settings_of(spec: Spec) -> list[list[Spec]]:
    """The ``parameters`` of each measurement of a workspace."""
    return [measurement["config"]["parameters"] for measurement in spec["measurements"]]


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
        # Holding the former POI at 1 is now part of the model, so it is not reported as a change.
        forget(config, f"fixed {old}=1")
        fixed = any(p["name"] == old and p.get("fixed") for p in config["parameters"])
        if (old, "normfactor") in workspace.modifiers and not fixed:
            warnings.warn(
                f"The former parameter of interest {old!r} stays free, so it can absorb an overall "
                f"change of rate. To hold it, use --fix {old}=1 (build.configure(fix=...)).",
                InputWarning,
                stacklevel=3,
            )
    return workspace


def patch(before: files.Source, after: files.Source) -> list[Spec]:
    """The JSON Patch that turns one workspace into another.

    Args:
        before: The workspace or measurement that the patch will apply to: a dict or a file.
        after: What the patch should make of it.

    Returns:
        The operations, for ``pyhf_eft.save`` or ``load(before, patches=[...])``.

    Example:
        >>> patch({"samples": [{"name": "WW"}]}, {"samples": [{"name": "WW"}, {"name": "WW_cW"}]})
        [{'op': 'add', 'path': '/samples/1', 'value': {'name': 'WW_cW'}}]
    """
    return list(_differences(files.read(before), files.read(after), ""))


def _differences(old: Any, new: Any, path: str) -> Iterator[Spec]:
    """The patch operations that turn ``old`` into ``new``, which are the values at ``path``.

    Unlike ``jsonpatch.make_patch``, this never moves values between unrelated places.
    """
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
