"""Load workspaces and Gaussian measurements from files or dicts, and patch and combine them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace.combination import combine_workspaces
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.patches import apply_patch, is_patch
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.documents import collection_paused, plain
from pyhf_eft.workspace.storage.schema import located

#: A document without ``channels`` is read as a Gaussian measurement if it has any of these keys.
_GAUSSIAN_KEYS = {"observed", "sm", "covariance", "terms"}


def load(
    *sources: files.Source,
    patches: Sequence[Any] = (),
    validate: bool = True,
    independent: bool = False,
) -> Workspace | GaussianMeasurement:
    """Read a HistFactory workspace or a Gaussian measurement, from files or dicts.

    Args:
        *sources: File names, ``"-"`` for standard input, or dicts; or one list of them. Several
            are combined, and coefficients of one name are the same. A source that is a patch
            applies to the one before it.
        patches: Patches for the combination, applied in order. Each is a JSON Patch, a PatchSet
            with one member, or ``(patchset, name)``.
        validate: False lets a workspace with third-party modifiers through.
        independent: Whether each workspace keeps its own nuisance parameters, with its number
            appended where names clash. By default those of one name are shared, as in pyhf, and
            a warning lists them.

    Returns:
        A :class:`Workspace` or a :class:`GaussianMeasurement`. Both have ``model()``,
        ``data(model)`` and ``coefficients``.

    Example:
        >>> spec = {"observed": [3.1], "sm": [2.5], "covariance": [[0.5]], "terms": {"cW": [0.3]}}
        >>> load(spec).model().config.poi_name
        'cW'
    """
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        sources = tuple(sources[0])
    documents: list[tuple[Any, str]] = []
    for source in sources:
        name = files.label(source, getattr(source, "source", "input"))
        document = files.peek(source)
        if patches or len(sources) > 1 or type(document) is not dict or is_patch(document):
            # Unicode is not normalised here, since a PatchSet has the digest of the stored text.
            with located(files.label(source)), collection_paused():
                document = plain(document, None)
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
        parts = [_build(*part, validate) for part in documents]
        name = listing((part.source for part in parts), " + ")
        document = _combine(parts, name, independent)
    for patch in patches if isinstance(patches, list | tuple) else [patches]:
        document, name = _patched(document, name, patch, "patch")
    return _build(document, name, validate)


def _patched(document: Any, name: str, patch: Any, patch_name: str) -> tuple[Any, str]:
    """The patched document, and its name in messages, which mentions the patch."""
    document, patch_name = apply_patch(document, patch, patch_name)
    return document, f"{name} {'and' if ' patched by ' in name else 'patched by'} {patch_name}"


def _build(document: Any, name: str, validate: bool) -> Workspace | GaussianMeasurement:
    """A workspace or a Gaussian measurement, depending on the keys of the document."""
    if isinstance(document, dict):
        if "channels" in document:
            return Workspace(document, validate, source=name)
        if _GAUSSIAN_KEYS & document.keys():
            return GaussianMeasurement(document, source=name)
    raise InputError(
        f"{name}: neither a pyhf workspace (with 'channels') nor a Gaussian measurement (with "
        "'observed'); 'pyhf-eft import' converts SMEFiT and EFT2Obs files"
    )


def _combine(parts: list[Any], name: str, independent: bool) -> dict[str, Any]:
    """The combined document of several workspaces, or of several Gaussian measurements."""
    if len({type(part) for part in parts}) > 1:
        raise InputError(f"{name}: workspaces and Gaussian measurements cannot be combined")
    if isinstance(parts[0], Workspace):
        with located(name):
            return combine_workspaces(parts, independent)
    if any(part in parts[:index] for index, part in enumerate(parts)):
        raise InputError(f"{name}: one measurement is given twice, and would count twice")
    return dict(GaussianMeasurement.combine(*parts))
