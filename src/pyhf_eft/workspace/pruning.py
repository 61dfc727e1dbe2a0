"""pyhf's ``prune`` and ``rename`` for workspaces with EFT modifiers."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import pyhf

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import format_monomial, parse_monomial
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.model import PYHF_ERRORS
from pyhf_eft.workspace.pyhf_model.modifiers import (
    RELATIVE_TYPES,
    all_modifiers,
    all_samples,
    spec_coefficients,
    template_monomial,
)
from pyhf_eft.workspace.storage import files

Spec = dict[str, Any]


def prune_and_rename(workspace: Mapping[str, Any], changes: Mapping[str, Any]) -> Spec:
    """The pruned and renamed spec.

    ``changes`` holds the keyword arguments of pyhf's ``Workspace._prune_and_rename``.
    """
    spec, edits = files.read(workspace), files.read(_as_lists(changes))
    before = spec_coefficients(spec)
    pruned, renames = edits.get("prune_modifiers", []), edits.get("rename_modifiers", {})
    coefficients = {old: renames.pop(old) for old in before if old in renames}
    types = edits.pop("prune_modifier_types", [])
    present = {modifier["type"] for modifier in all_modifiers(spec)}
    for kind in types:
        if kind not in present:
            raise InputError(unknown("modifier type", kind, present))
    for sample in all_samples(spec):
        sample["modifiers"] = [
            m for m in sample["modifiers"] if m["type"] not in types or m["name"] in pruned
        ]
    spec = _edit_with_pyhf(spec, edits)
    if pruned or types:
        _warn_of_pruned_eftterms(workspace, spec)

    # A coefficient's settings stay exactly as long as some modifier has that coefficient.
    after = set(spec_coefficients(spec))
    gone, still_there = set(before) - after, after.intersection(pruned)
    dropped = edits.get("prune_measurements", [])
    originals = [item for item in workspace["measurements"] if item["name"] not in dropped]
    for measurement, original in zip(spec["measurements"], originals, strict=True):
        config = measurement["config"]
        config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone] + [
            dict(p) for p in original["config"]["parameters"] if p["name"] in still_there
        ]
    _rename_coefficients(spec, coefficients)
    return spec


def _as_lists(changes: Mapping[str, Any]) -> Spec:
    """The arguments with the names to prune as lists, since pyhf accepts any collection."""
    return {key: value if "rename" in key else list(value) for key, value in changes.items()}


def _edit_with_pyhf(spec: Spec, edits: Mapping[str, Any]) -> Spec:
    """Let pyhf prune and rename, with our modifiers hidden from its validation.

    Each modifier that pyhf does not know is replaced by a placeholder, and restored afterwards. The
    placeholder is a normsys with ``hi`` = −1, which no valid file has, and its index in ``lo``.
    """
    hidden: list[Spec] = []
    for modifier in all_modifiers(spec):
        if modifier["type"] not in pyhf.modifiers.histfactory_set:
            original = dict(modifier)
            modifier.clear()
            modifier.update(
                name=original["name"], type="normsys", data={"hi": -1, "lo": len(hidden)}
            )
            hidden.append(original)
    try:
        spec = dict(pyhf.Workspace(spec, validate=False)._prune_and_rename(**edits))
    except PYHF_ERRORS as error:
        raise InputError(str(error)) from error
    for modifier in all_modifiers(spec):
        if modifier["type"] == "normsys" and modifier["data"]["hi"] == -1:
            modifier.update(hidden[modifier["data"]["lo"]], name=modifier["name"])
    return spec


def _warn_of_pruned_eftterms(before: Mapping[str, Any], after: Spec) -> None:
    """Warn of templates that have lost their ``eftterm``, and so count as SM yield."""

    def templates(spec: Mapping[str, Any]) -> dict[tuple[str, str], bool]:
        return {
            (channel["name"], sample["name"]): bool(template_monomial(sample))
            for channel in spec["channels"]
            for sample in channel["samples"]
        }

    was_template = templates(before)
    bare = {
        key[1]
        for key, is_template in templates(after).items()
        if was_template[key] and not is_template
    }
    if bare:
        warnings.warn(
            f"Without their eftterm, these templates count as SM yield: {listing(sorted(bare))}. "
            "To remove a term, prune its sample, or use build.keep.",
            InputWarning,
            stacklevel=5,
        )


def _rename_coefficients(spec: dict[str, Any], names: Mapping[str, str]) -> None:
    """Rename coefficients in every term, POI and setting of the spec, in place."""

    def renamed(text: str) -> str:
        monomial = parse_monomial(text)
        if names.keys().isdisjoint(monomial):
            return text
        return format_monomial(tuple(names.get(name, name) for name in monomial))

    for sample in all_samples(spec):
        for modifier in sample["modifiers"]:
            if modifier["type"] == "eftterm":
                modifier["name"] = renamed(modifier["name"])
            elif modifier["type"] in RELATIVE_TYPES:
                data = {renamed(text): values for text, values in modifier["data"].items()}
                if len(data) < len(modifier["data"]):
                    raise InputError(f"renaming makes two terms of {modifier['name']!r} the same")
                modifier["data"] = data
    for measurement in spec["measurements"]:
        config = measurement["config"]
        config["poi"] = names.get(config["poi"], config["poi"])
        for setting in config["parameters"]:
            setting["name"] = names.get(setting["name"], setting["name"])
