"""Rewrite ``eftterm`` templates in a new basis.

A template whose monomial becomes a sum is split into one template for each term of the sum.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import Spec
from pyhf_eft.builders.expressions import Expression
from pyhf_eft.builders.substitution import Substitution
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Monomial, format_monomial
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing, unused
from pyhf_eft.workspace.pyhf_model.modifiers import (
    EFT_TYPES,
    all_modifiers,
    all_samples,
    template_monomial,
)
from pyhf_eft.workspace.storage.schema import located

#: The most new templates in a channel. pyhf's tables grow with samples times modifiers, and beyond
#: this no longer fit in memory.
_MAX_NEW_TEMPLATES = 5000

#: Modifiers that multiply a sample by the same factor whatever its size and sign.
_FACTOR_TYPES = (
    "normsys",
    "normfactor",
    "lumi",
    "shapefactor",
    "lognormal",
    "ratefactor",
    "bincount",
    *EFT_TYPES,
)
#: Modifiers with errors in events, which pyhf divides by the nominal yield if that is positive.
_PER_BIN_ERROR_TYPES = ("staterror", "shapesys")


def substitute_templates(spec: Spec, substitution: Substitution) -> None:
    """Rewrite the ``eftterm`` samples of a workspace in place."""
    converted = []
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            image = substitution.image(template_monomial(sample))
            with located(f"the template {sample['name']!r} in channel {channel['name']!r}"):
                if list(image.values()) != [1.0] and _prepare_template(spec, sample, image):
                    converted.append(sample["name"])
    for channel in spec["channels"]:
        channel["samples"] = _substituted_samples(channel["samples"], substitution)
    if converted:
        LOG.info(
            f"The staterror of {listing(dict.fromkeys(converted))} became a histosys of the same "
            "size for each bin, which the new templates share. It adds to their other histosys, "
            "where the staterror multiplied them."
        )


def _prepare_template(spec: Spec, sample: Spec, image: Expression) -> bool:
    """Prepare a template for being scaled and split, or refuse it if its modifiers forbid that.

    The result says whether its staterror had to be converted to histosys modifiers.
    """
    converted = False
    for modifier in list(sample["modifiers"]):
        kind, name = modifier["type"], modifier["name"]
        if kind in _PER_BIN_ERROR_TYPES and _is_shared(spec, sample, modifier):
            raise InputError(
                f"it shares the {kind} {name!r}, whose size would change with the basis; give it "
                "its own with --split-staterror (build.configure(split_staterror=True))"
            )
        stays_positive = len(image) == 1 and min(image.values()) > 0
        if (
            not image
            or kind in (*_FACTOR_TYPES, "histosys")
            or (kind in _PER_BIN_ERROR_TYPES and stays_positive)
        ):
            continue
        if kind != "staterror":
            raise InputError(f"its {kind} {name!r} cannot be carried into this basis")
        _to_histosys(spec, sample, modifier)
        converted = True
    return converted


def _is_shared(spec: Spec, sample: Spec, modifier: Spec) -> bool:
    """Whether another sample of the workspace has a modifier of the same name and type."""
    key = modifier["name"], modifier["type"]
    return any(
        (other["name"], other["type"]) == key
        for one in all_samples(spec)
        if one is not sample
        for other in one["modifiers"]
    )


def _to_histosys(spec: Spec, sample: Spec, staterror: Spec) -> None:
    """Replace a sample's staterror by one histosys of the same size for each bin.

    Unlike a staterror, a histosys can be shared by templates of either sign.
    """
    nominal, errors = np.array(sample["data"], dtype=float), np.array(staterror["data"])
    taken, names = {modifier["name"] for modifier in all_modifiers(spec)}, []
    sample["modifiers"].remove(staterror)
    for index in np.flatnonzero((nominal > 0) & (errors != 0)):
        step = np.where(np.arange(len(nominal)) == index, np.abs(errors), 0.0)
        names.append(unused(f"{staterror['name']}_{index}", taken))
        data = {"hi_data": (nominal + step).tolist(), "lo_data": (nominal - step).tolist()}
        sample["modifiers"].append({"name": names[-1], "type": "histosys", "data": data})
    for measurement in spec["measurements"]:
        settings = measurement["config"]["parameters"]
        for setting in [one for one in settings if one["name"] == staterror["name"]]:
            if setting.keys() - {"name", "fixed", "inits"} or set(setting.get("inits", [])) - {1}:
                raise InputError(
                    f"the settings of its staterror {setting['name']!r} cannot be carried into "
                    "this basis; remove them from the measurement"
                )
            settings.remove(setting)
            if setting.get("fixed"):
                settings.extend({"name": name, "fixed": True} for name in names)


def _substituted_samples(samples: Sequence[Spec], substitution: Substitution) -> list[Spec]:
    """The samples of a channel in the new basis.

    New templates with the same process, monomial and multiplicative modifiers are summed.
    """
    kept = []
    parts: dict[tuple[str, Monomial, str], list[tuple[float, Spec]]] = {}
    for sample in samples:
        old = template_monomial(sample)
        image = substitution.image(old)
        if image == {old: 1.0}:
            kept.append(sample)
            continue
        process = sample["name"].removesuffix(f"_{format_monomial(old)}")
        factors = json.dumps(_other_modifiers(sample), sort_keys=True)
        if any(modifier["type"] not in _FACTOR_TYPES for modifier in _other_modifiers(sample)):
            # Per-bin errors do not add linearly, so this template gets a key of its own.
            factors += sample["name"]
        for monomial, weight in image.items():
            parts.setdefault((process, monomial, factors), []).append((weight, sample))
        if len(parts) > _MAX_NEW_TEMPLATES:
            raise InputError(
                f"a channel would have more templates than the limit of {_MAX_NEW_TEMPLATES}; "
                "keep fewer coefficients or directions"
            )
    taken = {sample["name"] for sample in kept}
    for (process, monomial, _), weighted in parts.items():
        name = unused(f"{process}_{format_monomial(monomial)}", taken)
        taken.add(name)
        kept.append(_summed_template(name, monomial, weighted))
    return kept


def _other_modifiers(sample: Spec) -> list[Spec]:
    """A sample's modifiers other than ``eftterm`` and ``histosys``."""
    return [m for m in sample["modifiers"] if m["type"] not in ("eftterm", "histosys")]


def _summed_template(name: str, monomial: Monomial, weighted: Sequence[tuple[float, Spec]]) -> Spec:
    """The template of ``monomial`` that is the weighted sum of old templates.

    Every interpolation of a histosys is linear in its shifts, so the shifts are summed too.
    """
    nominal: Any = sum(weight * np.array(sample["data"]) for weight, sample in weighted)
    shifts: dict[str, dict[str, Any]] = {}
    for weight, sample in weighted:
        for modifier in sample["modifiers"]:
            if modifier["type"] == "histosys":
                sides = shifts.setdefault(modifier["name"], {})
                for side, values in modifier["data"].items():
                    shift = weight * np.subtract(values, sample["data"])
                    sides[side] = sides.get(side, 0.0) + shift
    weight, first = weighted[0]
    modifiers: list[Spec] = [{"name": format_monomial(monomial), "type": "eftterm", "data": None}]
    for modifier in _other_modifiers(first):
        if modifier["type"] in _PER_BIN_ERROR_TYPES:
            modifier = {**modifier, "data": weight * np.array(modifier["data"])}
        modifiers.append(modifier)
    for source, sides in shifts.items():
        data = {side: nominal + shift for side, shift in sides.items()}
        modifiers.append({"name": source, "type": "histosys", "data": data})
    return {"name": name, "data": nominal + 0.0, "modifiers": modifiers}
