"""A pyhf workspace that may hold EFT modifiers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyhf

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import coefficient_names, format_monomial, parse_monomial
from pyhf_eft.workspace import files
from pyhf_eft.workspace.model import PYHF_ERRORS, Model
from pyhf_eft.workspace.modifiers import EFT_TYPES, sample_factors
from pyhf_eft.workspace.patches import apply_patch
from pyhf_eft.workspace.schema import located
from pyhf_eft.workspace.validation import check_workspace, input_warnings


class Workspace(pyhf.Workspace):
    """A ``pyhf.Workspace`` with ``eftscale`` and ``eftterm``; :func:`load` returns one.

    ``prune``, ``rename``, ``combine`` and ``sorted`` work as in pyhf, and ``rename`` also
    takes coefficient names. ``source`` is what error messages call the workspace.
    """

    def __init__(
        self, spec: Mapping[str, Any], validate: bool = True, *, source: str = "workspace"
    ) -> None:
        spec = files.read(spec, source)
        if validate:
            with located(source):
                check_workspace(spec)
            for message in input_warnings(spec["channels"]):
                warnings.warn(message, InputWarning, stacklevel=2)
        super().__init__(spec, validate=False)
        self.source = source

    @property
    def coefficients(self) -> list[str]:
        """The names of the Wilson coefficients, sorted."""
        factors = (f for sample in _samples(self) for f in sample_factors(sample))
        return coefficient_names(monomial for factor in factors for monomial in factor)

    def model(
        self,
        measurement_name: str | None = None,
        measurement_index: int | None = None,
        patches: Sequence[Any] | None = None,
        **options: Any,
    ) -> Model:
        """The model of one measurement, with pyhf's arguments."""
        with located(self.source):
            if measurement_name not in (None, *self.measurement_names):
                raise InputError(unknown("measurement", measurement_name, self.measurement_names))
            config = self.get_measurement(measurement_name, measurement_index)["config"]
            spec = {"channels": self["channels"], "parameters": config["parameters"]}
            for patch in patches or []:
                spec, _ = apply_patch(spec, patch)
            options.setdefault("poi_name", config["poi"])
            options.setdefault("validate", bool(patches))
            return Model(spec, **options)

    def _prune_and_rename(self, **changes: Any) -> Workspace:
        # pyhf validates its result against the stock schema. So it gets a copy in which stock
        # placeholders stand for the EFT modifiers, with the edits it cannot make already made.
        spec = files.read(self)
        types = changes.pop("prune_modifier_types", None) or []
        for kind in set(types) - {kind for _, kind in self.modifiers}:
            raise InputError(unknown("modifier type", kind, {kind for _, kind in self.modifiers}))
        renames = dict(changes.get("rename_modifiers") or {})
        coefficients = {old: renames.pop(old) for old in self.coefficients if old in renames}
        changes["rename_modifiers"] = renames
        pruned = changes.get("prune_modifiers") or []
        hidden: list[dict[str, Any]] = []
        for sample in _samples(spec):
            sample["modifiers"] = [
                m for m in sample["modifiers"] if m["type"] not in types or m["name"] in pruned
            ]
            for modifier in sample["modifiers"]:
                if modifier["type"] in EFT_TYPES:
                    hidden.append(dict(modifier))
                    modifier.update(type="normsys", data={"hi": -1, "lo": len(hidden) - 1})
        try:
            spec = dict(pyhf.Workspace(spec, validate=False)._prune_and_rename(**changes))
        except PYHF_ERRORS as error:
            raise InputError(f"{self.source}: {error}") from error
        for sample in _samples(spec):
            for modifier in sample["modifiers"]:
                if modifier["type"] == "normsys" and modifier["data"]["hi"] == -1:
                    modifier.update(hidden[modifier["data"]["lo"]], name=modifier["name"])
        gone = set(self.coefficients) - set(Workspace(spec, validate=False).coefficients)
        for config in (measurement["config"] for measurement in spec["measurements"]):
            config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
        _rename_coefficients(spec, coefficients)
        return Workspace(spec, source=self.source)


class PatchSet(pyhf.PatchSet):
    """A ``pyhf.PatchSet`` whose ``apply`` accepts EFT modifiers."""

    def apply(self, spec: Mapping[str, Any], key: Any) -> Workspace:
        """Verify the digests, apply the patch of that name or values, and validate."""
        return Workspace(apply_patch(files.read(spec), (self, key))[0])


def has_eft_modifiers(spec: Mapping[str, Any]) -> bool:
    """Whether stock pyhf would refuse the spec for its modifier types."""
    return any(m["type"] in EFT_TYPES for sample in _samples(spec) for m in sample["modifiers"])


def _samples(spec: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    return (sample for channel in spec["channels"] for sample in channel["samples"])


def _rename_coefficients(spec: dict[str, Any], names: Mapping[str, str]) -> None:
    def renamed(text: str) -> str:
        monomial = parse_monomial(text)
        if names.keys().isdisjoint(monomial):
            return text
        return format_monomial(tuple(names.get(name, name) for name in monomial))

    for sample in _samples(spec):
        for modifier in sample["modifiers"]:
            if modifier["type"] == "eftterm":
                modifier["name"] = renamed(modifier["name"])
            elif modifier["type"] == "eftscale":
                data = {renamed(text): values for text, values in modifier["data"].items()}
                if len(data) < len(modifier["data"]):
                    raise InputError(f"renaming makes two terms of {modifier['name']!r} the same")
                modifier["data"] = data
    for measurement in spec["measurements"]:
        config = measurement["config"]
        config["poi"] = names.get(config["poi"], config["poi"])
        for setting in config["parameters"]:
            setting["name"] = names.get(setting["name"], setting["name"])
