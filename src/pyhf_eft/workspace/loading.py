"""From files to a workspace or a Gaussian measurement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace import files
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.model import PYHF_ERRORS
from pyhf_eft.workspace.patches import apply_patch, is_patch

_GAUSSIAN_KEYS = {"observed", "sm", "covariance", "terms"}


def load(
    *sources: files.Source, patches: Sequence[Any] = (), validate: bool = True
) -> Workspace | GaussianMeasurement:
    """Read a HistFactory workspace or a Gaussian measurement, from files or dicts.

    Several sources, or a list of them, are independent measurements and are combined. A source
    that is a patch applies to the one before it. ``patches`` apply to the combination, in
    order: each is a JSON Patch, a PatchSet with one member, or ``(patchset, name)``.
    ``validate=False`` lets a workspace with third-party modifiers through.

    >>> spec = {"observed": [3.1], "sm": [2.5], "covariance": [[0.5]], "terms": {"cW": [0.3]}}
    >>> load(spec).model().config.poi_name
    'cW'
    """
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        sources = tuple(sources[0])
    documents: list[tuple[Any, str]] = []
    for source in sources:
        document, name = files.read(source), files.label(source, getattr(source, "source", "input"))
        if not is_patch(document):
            documents.append((document, name))
        elif documents:
            documents[-1] = _patched(*documents[-1], document, name)
        else:
            raise InputError(f"{name}: this is a patch; give the workspace before it")
    if not documents:
        raise InputError("no input was given")
    document, name = documents[0]
    if len(documents) > 1:
        combined = _combine([_build(*part, validate) for part in documents])
        document, name = dict(combined), " + ".join(name for _, name in documents)
    for patch in patches if isinstance(patches, list | tuple) else [patches]:
        document, name = _patched(document, name, patch, "patch")
    return _build(document, name, validate)


def _patched(document: Any, name: str, patch: Any, patch_name: str) -> tuple[Any, str]:
    document, patch_name = apply_patch(document, patch, patch_name)
    return document, f"{name} {'and' if ' patched by ' in name else 'patched by'} {patch_name}"


def _build(document: Any, name: str, validate: bool) -> Workspace | GaussianMeasurement:
    if isinstance(document, dict):
        if "channels" in document:
            return Workspace(document, validate, source=name)
        if _GAUSSIAN_KEYS & document.keys():
            return GaussianMeasurement(document, source=name)
    raise InputError(
        f"{name}: neither a pyhf workspace (with 'channels') nor a Gaussian measurement (with "
        "'observed'); 'pyhf-eft import' converts SMEFiT and EFT2Obs files"
    )


def _combine(parts: list[Any]) -> Workspace | GaussianMeasurement:
    names = ", ".join(part.source for part in parts)
    if len({type(part) for part in parts}) > 1:
        raise InputError(f"{names}: workspaces and Gaussian measurements cannot be combined")
    if isinstance(parts[0], GaussianMeasurement):
        if any(part in parts[:index] for index, part in enumerate(parts)):
            raise InputError(f"{names}: one measurement is given twice, and would count twice")
        return GaussianMeasurement.combine(*parts)
    combined = parts[0]
    for part in parts[1:]:
        for channel in set(combined.channels) & set(part.channels):
            raise InputError(f"{names}: the channel {channel!r} is in two of them; rename one")
        if not set(combined.measurement_names) & set(part.measurement_names):
            raise InputError(
                f"{names}: they have no measurement name in common, so the parameter settings "
                "of one would be lost; rename a measurement"
            )
        try:
            combined = Workspace.combine(combined, part, join="outer")
        except PYHF_ERRORS as error:
            raise InputError(f"{names}: {error}") from None
    return combined
