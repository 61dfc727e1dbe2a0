"""Warn of per-bin Monte Carlo errors that pyhf ignores, or sizes wrongly for EFT templates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.modifiers import template_monomial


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


def staterror_warnings(channels: Sequence[Mapping[str, Any]]) -> list[str]:
    """One warning for the errors that pyhf drops, and one for those that templates share."""
    every = groups(channels)
    messages = []
    dropped = [place for group in every if (place := _describe_dropped_bins(group))]
    if dropped:
        messages.append(
            f"pyhf drops {listing(dropped, '; ')} (bins count from 0), because the nominal yield "
            "is not positive. To keep such an uncertainty, give it as a histosys for each bin."
        )
    mixed = [group for group in every if group.kind == "staterror" and group.mixed]
    if mixed:
        messages.append(_shared_staterror_warning(mixed))
    return messages


def _describe_dropped_bins(group: Group) -> str:
    """A phrase that names the bins in which pyhf drops the group's error, or "" for none."""
    nominal = np.sum([sample["data"] for sample in group.samples], axis=0)
    bins = np.flatnonzero((nominal <= 0) & np.any(group.errors, axis=0))
    if not bins.size:
        return ""
    samples = listing(repr(sample["name"]) for sample in group.samples)
    return f"{group} for {samples} in bin {listing(bins)}"


def _shared_staterror_warning(mixed: Sequence[Group]) -> str:
    """The warning about staterrors shared across monomials, with numbers for the worst one."""
    (change, index, sm_error, pyhf_error), worst = max(
        ((_sm_error_change(group), group) for group in mixed), key=lambda pair: pair[0]
    )
    templates = listing(repr(s["name"]) for s in worst.samples if template_monomial(s))
    others = f" (the worst of {len(mixed)} such staterrors)" if len(mixed) > 1 else ""
    if change:
        effect = (
            f"In bin {index}, that changes the Monte Carlo error of the SM yield from "
            f"{sm_error:.3g} to {pyhf_error:.3g} events, and its variance with the Poisson error "
            f"by {change:.1%}."
        )
    else:
        effect = "That leaves the error of the SM yield as it is, but not the templates' errors."
    return (
        f"Samples that scale with different monomials share {worst}{others}, among them "
        f"{templates}. pyhf sizes it as if every coefficient were 1. {effect} Unless this is a "
        "published model, split it with 'pyhf-eft edit --split-staterror' "
        "(build.configure(split_staterror=True))."
    )


def _sm_error_change(group: Group) -> tuple[float, int, float, float]:
    """How much sharing a staterror with templates changes the variance of the SM yield.

    The result describes the worst bin: the relative change of its variance, its index, the Monte
    Carlo error of the SM samples alone, and the error that pyhf gives them.
    """
    yields = np.array([sample["data"] for sample in group.samples], dtype=float)
    errors = np.array(group.errors, dtype=float)
    is_sm = np.array([not template_monomial(sample) for sample in group.samples])
    total, sm = yields.sum(axis=0), np.abs(yields[is_sm].sum(axis=0))
    sm_error = np.linalg.norm(errors[is_sm], axis=0)
    pyhf_error = np.linalg.norm(errors, axis=0) * sm / np.where(total > 0, total, np.inf)
    variance = sm + sm_error**2
    change = np.abs(pyhf_error**2 - sm_error**2) / np.where(variance > 0, variance, np.inf)
    index = int(change.argmax())
    return float(change[index]), index, float(sm_error[index]), float(pyhf_error[index])
