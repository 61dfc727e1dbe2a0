"""Validate a HistFactory workspace with EFT modifiers, and collect the warnings about it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import parse_monomial
from pyhf_eft.workspace.names import name_warnings
from pyhf_eft.workspace.pyhf_model.coefficients import check_settings
from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.combine_modifiers import check_values
from pyhf_eft.workspace.pyhf_model.modifiers import (
    EFT_TYPES,
    RELATIVE_TYPES,
    all_modifiers,
    modifier_terms,
)
from pyhf_eft.workspace.storage.documents import pointer
from pyhf_eft.workspace.storage.schema import check_ours, check_stock, located

Spec = Mapping[str, Any]


def check_workspace(spec: Spec) -> None:
    """Raise an :class:`InputError` that names the place and the cause of the first fault."""
    check_stock(spec, "workspace")
    for key in ("observations", "measurements"):
        _check_distinct(spec[key], [key])
    coefficients = check_channels(spec["channels"])
    _check_observations(spec)
    modifiers = {modifier["name"] for modifier in all_modifiers(spec)}
    for index, measurement in enumerate(spec["measurements"]):
        path = ["measurements", index, "config", "parameters"]
        settings = measurement["config"]["parameters"]
        _check_distinct(settings, path)
        check_settings(settings, coefficients, path, others=modifiers)


def check_channels(channels: Sequence[Spec]) -> set[str]:
    """Check channels whose structure has passed the schema, and return the coefficient names."""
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
            # The schema checks only the types of values. Thousands of modifiers share a few
            # patterns of types, so each pattern is checked once.
            if (
                pattern := (modifier["type"], modifier["name"] == "lumi", _type_signature(modifier))
            ) not in passed:
                _check_against_schema(modifier, here)
                passed.add(pattern)
            try:
                if modifier["type"] in EFT_TYPES:
                    for monomial in modifier_terms(modifier, bins):
                        coefficients.update(dict.fromkeys(monomial, _place(here, modifier, where)))
                    _check_not_repeated(modifier, seen)
                else:
                    _check_stock_values(modifier, bins)
                    if modifier["type"] in COMBINE_SET:
                        check_values(modifier, sample)
                    stock[modifier["name"]] = modifier["type"]
            except InputError as error:
                raise InputError(f"{_place(here, modifier, where)}: {error}") from None
    clashes = coefficients.keys() & stock.keys()
    if clashes:
        name = min(clashes)
        raise InputError(
            f"{coefficients[name]}: the coefficient {name!r} is named like the {stock[name]} "
            f"parameter {name!r}; rename one of them"
        )
    return set(coefficients)


def _place(path: Sequence[object], modifier: Spec, where: str) -> str:
    return f"{pointer(path)} ({modifier['type']} {modifier['name']!r} of {where})"


def check_stock_model(channels: Sequence[Spec]) -> None:
    """Check the numbers of pyhf's own modifiers, in a model that pyhf itself has built."""
    for path, channel, sample in _samples(channels):
        for index, modifier in enumerate(sample["modifiers"]):
            where = f"sample {sample['name']!r} in channel {channel['name']!r}"
            with located(_place([*path, "modifiers", index], modifier, where)):
                _check_stock_values(modifier, len(sample["data"]))


def input_warnings(channels: Sequence[Spec]) -> list[str]:
    """Warnings about doubtful names."""
    spellings = []
    for modifier in all_modifiers({"channels": channels}):
        if modifier["type"] in RELATIVE_TYPES:
            spellings.extend(modifier["data"])
        elif modifier["type"] == "eftterm":
            spellings.append(modifier["name"])
    return name_warnings(spellings)


def _samples(channels: Sequence[Spec]) -> Iterator[tuple[list[object], Spec, Spec]]:
    """Each sample as (its path in the document, its channel, the sample)."""
    for i, channel in enumerate(channels):
        for j, sample in enumerate(channel["samples"]):
            yield ["channels", i, "samples", j], channel, sample


def _check_distinct(items: Iterable[Spec], path: Sequence[object]) -> None:
    for name, count in Counter(item["name"] for item in items).items():
        if count > 1:
            raise InputError(f"{pointer(path)}: the name {name!r} is used {count} times")


def _type_signature(value: object) -> object:
    """The keys and the types of a JSON value, without its numbers and texts, in hashable form."""
    if isinstance(value, dict):
        return (*value, *map(_type_signature, value.values()))
    return frozenset(map(type, value)) if isinstance(value, list) else type(value)


def _check_against_schema(modifier: Spec, path: Sequence[object]) -> None:
    kind = modifier["type"]
    if kind in EFT_TYPES or kind in COMBINE_SET:
        check_ours(modifier, kind, path)
    elif kind in pyhf.modifiers.histfactory_set:
        check_stock(modifier, f"modifier/{kind}", path)
    else:
        known = [*pyhf.modifiers.histfactory_set, *EFT_TYPES, *COMBINE_SET]
        raise InputError(f"{pointer(path)}: {unknown('modifier type', kind, known)}")


def _check_not_repeated(modifier: Spec, seen: set[object]) -> None:
    """Refuse an EFT modifier that its sample already has, and add it to ``seen``."""
    if modifier["type"] == "eftterm":
        key: object = parse_monomial(modifier["name"])
        cause = "the sample has this term twice; write the whole monomial in one eftterm"
    else:
        key = f"{modifier['type']}/{modifier['name']}"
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
