"""Keep the per-bin Monte Carlo errors of EFT templates, which pyhf drops or sizes wrongly.

pyhf turns each error into a share of the nominal yield. It therefore drops the error of a yield
that is not positive, and sizes a shared ``staterror`` as if every coefficient were 1.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note
from pyhf_eft.workspace.names import listing, unused
from pyhf_eft.workspace.pyhf_model.modifiers import all_modifiers, template_monomial
from pyhf_eft.workspace.storage.changes import record

Spec = dict[str, Any]

#: A shared staterror is split if sharing changes the variance of a bin by more than this share.
#: Below it a significance is off by less than 5%, and a published model keeps pyhf's numbers.
_MAX_VARIANCE_CHANGE = 0.1
#: The variance is compared at the SM, and where a template moves the yields by this many standard
#: deviations, which is about where a limit lies.
_TEMPLATE_SIGMAS = 2.0


@dataclass
class Group:
    """The samples of one channel that share a staterror or shapesys."""

    kind: str
    name: str
    channel: str
    samples: list[Any] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"the {self.kind} {self.name!r} in channel {self.channel!r}"

    @property
    def mixed(self) -> bool:
        """Whether the samples of the group scale with different monomials."""
        return len({template_monomial(sample) for sample in self.samples}) > 1

    @property
    def dropped(self) -> Array:
        """Which bins have an error that pyhf drops, because their yield is not positive."""
        nominal = np.sum([sample["data"] for sample in self.samples], axis=0)
        return (nominal <= 0) & np.any(self.errors, axis=0)


def groups(channels: Sequence[Mapping[str, Any]]) -> list[Group]:
    """Every staterror and shapesys, once for each channel that has it."""
    found: dict[tuple[str, str, str], Group] = {}
    for channel in channels:
        for sample in channel["samples"]:
            for modifier in sample["modifiers"]:
                if modifier["type"] in ("staterror", "shapesys"):
                    key = (modifier["type"], modifier["name"], channel["name"])
                    group = found.setdefault(key, Group(*key))
                    group.samples.append(sample)
                    group.errors.append(modifier["data"])
    return list(found.values())


def with_template_errors(spec: Mapping[str, Any]) -> Mapping[str, Any]:
    """A model's spec in which each template has its own Monte Carlo errors, where that matters.

    What was changed is recorded. The spec itself is returned if nothing needs a change.
    """
    every = groups(spec["channels"])
    shared = {group.name for group in every if _is_missized(group, spec["channels"])}
    if not shared and not any(map(_loses_template_error, every)):
        return spec
    changed = copy.deepcopy(dict(spec))
    settings = [changed.setdefault("parameters", [])]
    if shared:
        split_staterrors(changed, shared, settings)
        record(changed, f"split {listing(sorted(shared))}")
    if losing := list(filter(_loses_template_error, groups(changed["channels"]))):
        taken = {modifier["name"] for modifier in all_modifiers(changed)}
        for group in losing:
            _make_additive(group, taken, settings)
        record(changed, "MC errors kept where templates are not positive")
    return changed


def split_staterrors(spec: Spec, names: Collection[str], settings: Sequence[list[Spec]]) -> None:
    """Give each template that has one of these staterrors its own instead, in place.

    ``settings`` holds the ``parameters`` of each measurement.
    """
    taken = {modifier["name"] for modifier in all_modifiers(spec)}
    for group in groups(spec["channels"]):
        if group.kind == "staterror" and group.name in names:
            for sample in filter(template_monomial, group.samples):
                separate_staterror(sample, group.name, taken, settings)


def separate_staterror(
    sample: Spec, name: str, taken: Collection[str], settings: Iterable[list[Spec]]
) -> None:
    """Give a sample its own staterror in place of a shared one, with a name not ``taken``."""
    own = unused(f"{name}_{sample['name']}", taken)
    for modifier in sample["modifiers"]:
        if (modifier["name"], modifier["type"]) == (name, "staterror"):
            modifier["name"] = own
    _fix_alike(own, name, settings)


def dropped_errors(channels: Sequence[Mapping[str, Any]]) -> tuple[Remark, ...]:
    """The note about the errors that pyhf drops from samples that are no templates."""
    dropped = [
        f"{group} for {listing(repr(sample['name']) for sample in group.samples)} in bin "
        f"{listing(np.flatnonzero(group.dropped))}"
        for group in groups(channels)
        if group.dropped.any() and not any(map(template_monomial, group.samples))
    ]
    cause = (
        f"As in pyhf, these errors are dropped where the nominal yield is not positive: "
        f"{listing(dropped, '; ')} (bins count from 0)."
    )
    return (note("dropped errors", cause),) if dropped else ()


def _fix_alike(new: str, old: str, settings: Iterable[list[Spec]]) -> None:
    """Fix a new parameter in each measurement that fixes the one whose place it takes."""
    for parameters in settings:
        fixed = {setting["name"]: setting.get("fixed") for setting in parameters}
        if fixed.get(old) and new not in fixed:
            parameters.append({"name": new, "fixed": True})


def _loses_template_error(group: Group) -> bool:
    return all(map(template_monomial, group.samples)) and bool(group.dropped.any())


def _make_additive(group: Group, taken: set[str], settings: Sequence[list[Spec]]) -> None:
    """Move the errors that pyhf drops into a ``binerror``, which is added to the yield."""
    is_dropped = group.dropped
    for sample, errors in zip(group.samples, group.errors, strict=True):
        if (is_dropped * errors).any():
            own = unused(f"{group.name}_{group.channel}_{sample['name']}", taken)
            data = (is_dropped * np.abs(errors)).tolist()
            sample["modifiers"].append({"name": own, "type": "binerror", "data": data})
            errors[:] = np.where(is_dropped, 0.0, errors).tolist()
            taken.add(own)
            _fix_alike(own, group.name, settings)


def _is_missized(group: Group, channels: Sequence[Mapping[str, Any]]) -> bool:
    """Whether sharing a staterror between monomials changes the variance of some bin too much."""
    if group.kind != "staterror" or not group.mixed:
        return False
    return _variance_change(group, channels) > _MAX_VARIANCE_CHANGE


def _variance_change(group: Group, channels: Sequence[Mapping[str, Any]]) -> float:
    """The largest relative change of a bin's variance, Poisson error included, from sharing."""
    yields = np.array([sample["data"] for sample in group.samples], dtype=float)
    errors = np.array(group.errors, dtype=float)
    total = yields.sum(axis=0)
    share = np.linalg.norm(errors, axis=0) / np.where(total > 0, total, np.inf)
    monomials = list(map(template_monomial, group.samples))
    at_sm = np.array([not monomial for monomial in monomials], dtype=float)
    points = [at_sm]
    for monomial in filter(None, dict.fromkeys(monomials)):
        if distance := _distance_of(monomial, channels):
            is_own = np.array([one == monomial for one in monomials])
            points.append(at_sm + is_own * _TEMPLATE_SIGMAS / distance)
    factors = np.array(points)
    events, right = np.abs(factors @ yields), factors**2 @ errors**2
    change = np.abs((share * events) ** 2 - right)
    return float(np.max(change / np.where(events + right > 0, events + right, np.inf)))


def _distance_of(monomial: tuple[str, ...], channels: Sequence[Mapping[str, Any]]) -> float:
    """How many Poisson errors the templates of a monomial move the yields when it is 1."""
    square = 0.0
    for channel in channels:
        yields = np.array([sample["data"] for sample in channel["samples"]], dtype=float)
        own = list(map(template_monomial, channel["samples"]))
        sm, change = (yields[[one == m for one in own]].sum(axis=0) for m in ((), monomial))
        square += float(np.sum(change**2 / np.maximum(sm, 1.0)))
    return square**0.5
