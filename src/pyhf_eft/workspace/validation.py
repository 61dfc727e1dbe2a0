"""What a HistFactory workspace with EFT modifiers must satisfy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Monomial, format_monomial, parse_monomial
from pyhf_eft.workspace.coefficients import check_settings
from pyhf_eft.workspace.files import pointer
from pyhf_eft.workspace.modifiers import EFT_TYPES, modifier_terms
from pyhf_eft.workspace.schema import check_ours, check_stock, located

Spec = Mapping[str, Any]

#: How much a staterror shared with a square template may change a bin's variance at the SM.
MAX_DISTORTION = 0.05
_SPLIT = "Split it: give each template a staterror with its own name"


def check_workspace(spec: Spec) -> None:
    """Raise an :class:`InputError` that names the place and the cause of the first fault."""
    check_stock(spec, "workspace")
    for key in ("observations", "measurements"):
        _check_distinct(spec[key], [key])
    coefficients = check_channels(spec["channels"])
    _check_observations(spec)
    modifiers = {
        m["name"] for _, _, sample in _samples(spec["channels"]) for m in sample["modifiers"]
    }
    for index, measurement in enumerate(spec["measurements"]):
        path = ["measurements", index, "config", "parameters"]
        settings = measurement["config"]["parameters"]
        _check_distinct(settings, path)
        check_settings(settings, coefficients, path, others=modifiers)


def check_channels(channels: Sequence[Spec]) -> set[str]:
    """Check channels whose outline has passed the schema, and return the coefficient names."""
    _check_distinct(channels, ["channels"])
    for index, channel in enumerate(channels):
        _check_distinct(channel["samples"], ["channels", index, "samples"])
    coefficients: dict[str, str] = {}
    stock: dict[str, str] = {}
    passed: set[object] = set()
    for path, channel, sample in _samples(channels):
        where = f"sample {sample['name']!r} in channel {channel['name']!r}"
        bins = len(channel["samples"][0]["data"])
        if len(sample["data"]) != bins:
            raise InputError(
                f"{pointer([*path, 'data'])} ({where}): "
                f"{len(sample['data'])} values for {bins} bins"
            )
        seen: set[object] = set()
        for index, modifier in enumerate(sample["modifiers"]):
            here = [*path, "modifiers", index]
            # The schema sees only types, and thousands of modifiers share a few patterns of them.
            if (
                pattern := (modifier["type"], modifier["name"] == "lumi", _types(modifier))
            ) not in passed:
                _check_outline(modifier, here)
                passed.add(pattern)
            place = f"{pointer(here)} ({modifier['type']} {modifier['name']!r} of {where})"
            with located(place):
                if modifier["type"] in EFT_TYPES:
                    for monomial in modifier_terms(modifier, bins):
                        coefficients.update(dict.fromkeys(monomial, place))
                    _check_single(modifier, seen)
                else:
                    _check_stock_values(modifier, bins)
                    stock[modifier["name"]] = modifier["type"]
    for name in sorted(coefficients.keys() & stock.keys()):
        raise InputError(
            f"{coefficients[name]}: the coefficient {name!r} is named like the {stock[name]} "
            f"parameter {name!r}; rename one of them"
        )
    _check_staterrors(channels)
    return set(coefficients)


def template_monomial(sample: Spec) -> Monomial:
    """The product of a sample's ``eftterm`` modifiers; empty for an ordinary sample."""
    names = [m["name"] for m in sample["modifiers"] if m["type"] == "eftterm"]
    return tuple(sorted(name for text in names for name in parse_monomial(text)))


def input_warnings(channels: Sequence[Spec]) -> list[str]:
    """A warning for each per-bin uncertainty that pyhf will ignore or size otherwise."""
    messages, mixed = [], []
    for group in _groups(channels):
        nominal = np.sum([sample["data"] for sample in group.samples], axis=0)
        bins = ", ".join(map(str, np.flatnonzero((nominal <= 0) & np.any(group.errors, axis=0))))
        if bins:
            samples = ", ".join(repr(sample["name"]) for sample in group.samples)
            messages.append(
                f"pyhf drops {group} for {samples} in bin {bins} (counted from 0), because the "
                "nominal yield is not positive. To keep that uncertainty, give it as a histosys "
                "for each such bin."
            )
        if len({template_monomial(sample) for sample in group.samples}) > 1:
            mixed.append(group)
    if mixed:
        worst = max(mixed, key=_distortion)
        messages.append(
            f"{worst} is shared by SM samples and a square template, and pyhf sizes it as if the "
            f"coefficient were 1. That changes a bin's variance at the SM by up to "
            f"{_distortion(worst):.1%}, which is accepted. {_SPLIT}, unless this is a "
            "published model."
        )
    return messages


@dataclass
class _Group:
    """The samples of one channel that share a staterror or shapesys."""

    kind: str
    name: str
    channel: str
    path: list[object]
    samples: list[Spec] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"the {self.kind} {self.name!r} in channel {self.channel!r}"


def _groups(channels: Sequence[Spec]) -> Iterable[_Group]:
    groups: dict[tuple[str, str, str], _Group] = {}
    for path, channel, sample in _samples(channels):
        for index, modifier in enumerate(sample["modifiers"]):
            if modifier["type"] in ("staterror", "shapesys"):
                key = (modifier["type"], modifier["name"], channel["name"])
                group = groups.setdefault(key, _Group(*key, [*path, "modifiers", index]))
                group.samples.append(sample)
                group.errors.append(modifier["data"])
    return groups.values()


def _samples(channels: Sequence[Spec]) -> Iterator[tuple[list[object], Spec, Spec]]:
    for i, channel in enumerate(channels):
        for j, sample in enumerate(channel["samples"]):
            yield ["channels", i, "samples", j], channel, sample


def _check_distinct(items: Iterable[Spec], path: Sequence[object]) -> None:
    for name, count in Counter(item["name"] for item in items).items():
        if count > 1:
            raise InputError(f"{pointer(path)}: the name {name!r} is used {count} times")


def _types(value: object) -> object:
    if isinstance(value, dict):
        return tuple((key, _types(item)) for key, item in value.items())
    return frozenset(map(type, value)) if isinstance(value, list) else type(value)


def _check_outline(modifier: Spec, path: Sequence[object]) -> None:
    kind = modifier["type"]
    if kind in EFT_TYPES:
        check_ours(modifier, kind, path)
    elif kind in pyhf.modifiers.histfactory_set:
        check_stock(modifier, f"modifier/{kind}", path)
    else:
        known = [*pyhf.modifiers.histfactory_set, *EFT_TYPES]
        raise InputError(f"{pointer(path)}: {unknown('modifier type', kind, known)}")


def _check_single(modifier: Spec, seen: set[object]) -> None:
    if modifier["type"] == "eftterm":
        key: object = parse_monomial(modifier["name"])
        cause = "the sample has this term twice; write the whole monomial in one eftterm"
    else:
        key = modifier["name"]
        cause = "the sample has two of this name and pyhf would keep only the last; rename one"
    if key in seen:
        raise InputError(cause)
    seen.add(key)


def _check_stock_values(modifier: Spec, bins: int) -> None:
    kind, data = modifier["type"], modifier["data"]
    if kind == "normsys":
        for key in ("hi", "lo"):
            if data[key] <= 0:
                raise InputError(f"the factor {key!r} is {data[key]} but must be positive")
    elif kind in ("histosys", "staterror", "shapesys"):
        for key, values in (data if kind == "histosys" else {"data": data}).items():
            if len(values) != bins:
                raise InputError(f"{key!r} has {len(values)} values for {bins} bins")
        if kind == "shapesys" and min(data) < 0:
            raise InputError(f"bin {data.index(min(data))} has a negative uncertainty")


def _check_staterrors(channels: Sequence[Spec]) -> None:
    for group in _groups(channels):
        monomials = {template_monomial(sample) for sample in group.samples}
        if group.kind != "staterror" or len(monomials) == 1:
            continue
        # A published signal that shares the backgrounds' staterror may have its strength
        # written as a square. That is the published likelihood, so it passes where harmless.
        (template, *others) = monomials - {()}
        square = not others and template[::2] == template[1::2]
        if not square or _distortion(group) > MAX_DISTORTION:
            terms = {template_monomial(sample): sample["name"] for sample in group.samples}
            listed = " and ".join(
                f"{name!r} ({format_monomial(m) or 'SM'})" for m, name in terms.items()
            )
            raise InputError(
                f"{pointer(group.path)}: {group} is shared across different monomials, "
                f"by {listed}, "
                f"so pyhf would size it as if every coefficient were 1. {_SPLIT}"
            )


def _distortion(group: _Group) -> float:
    """The largest relative change of a bin's variance at the SM that templates in a group cause."""
    yields, errors = np.array([sample["data"] for sample in group.samples]), np.array(group.errors)
    sm = np.array([not template_monomial(sample) for sample in group.samples])
    total, own, right = yields.sum(axis=0), yields[sm].sum(axis=0), (errors[sm] ** 2).sum(axis=0)
    given = (errors**2).sum(axis=0) * (own / np.where(total > 0, total, np.inf)) ** 2
    return float(np.max(np.abs(given - right) / np.maximum(own + right, 1e-300)))


def _check_observations(spec: Spec) -> None:
    observations = {item["name"]: (i, item["data"]) for i, item in enumerate(spec["observations"])}
    for channel in spec["channels"]:
        name, bins = channel["name"], len(channel["samples"][0]["data"])
        if name not in observations:
            raise InputError(f"/observations: there is none for channel {name!r}")
        index, counts = observations[name]
        place = f"/observations/{index}/data (channel {name!r})"
        if len(counts) != bins:
            raise InputError(f"{place}: {len(counts)} values for {bins} bins")
        if min(counts) < 0:
            raise InputError(f"{place}: bin {counts.index(min(counts))} has a negative count")
