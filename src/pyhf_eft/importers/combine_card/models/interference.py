"""Read the scaling file of Combine's InterferenceModel, with a quadratic form for each bin."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.models.physics import Physics, Scale, is_name
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.lines import is_number, quoted, warn
from pyhf_eft.polynomial import Terms, coefficient_names
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located

_VARIABLE = re.compile(r"([^\[\]\s]+)\s*(?:\[([^\[\]]*)\])?")

#: A constant's value, or a coefficient's bounds.
_Declared = float | tuple[float, float]


def interference(card: Card, scaling: files.Source) -> Physics:
    """The scale of each process that the file lists. The others stay as they are."""
    source = files.label(scaling, "scaling")
    if files.is_path(scaling) and files.suffix(source) in (".pkl", ".pickle"):
        raise InputError(f"{source}: a pickle can run code, so it is not read; save it as JSON")
    entries = files.read(scaling, source)
    columns = {(column.channel, column.process) for column in card.columns}
    scales: dict[tuple[str, str], Scale] = {}
    with located(source):
        check_ours(entries, "combine_scaling")
        declared = _declarations(entries)
        for index, entry in enumerate(entries):
            key = entry["channel"], entry["process"]
            with located(f"/{index} ({'/'.join(key)})"):
                if key in scales:
                    raise InputError("this process is listed twice")
                terms = _polynomial(entry, declared)
            scales[key] = Scale(by_bin=terms, source=f"{source}: /{index}")
    not_in_card = ["/".join(key) for key in scales if key not in columns]
    if len(not_in_card) == len(scales):
        known = listing(f"{c.channel}/{c.process}" for c in card.columns)
        raise InputError(f"{source}: it scales {listing(not_in_card)}, but the card has {known}")
    if not_in_card:
        warn(f"{source}: the card has no {listing(not_in_card)}, so that scaling is not used.")
    scales = {key: scale for key, scale in scales.items() if key in columns}
    unscaled = [
        f"{c.channel}/{c.process}"
        for c in card.columns
        if c.is_signal and (c.channel, c.process) not in scales
    ]
    if unscaled:
        warn(
            f"{source}: it has no scaling for the signal {listing(unscaled)}, which stays as it is."
        )
    used = coefficient_names(m for scale in scales.values() for m in scale.by_bin or ())
    if not used:
        raise InputError(f"{source}: no coefficient changes a process of the card")
    free = {name: bounds for name, bounds in declared.items() if not isinstance(bounds, float)}
    if unused := [name for name in free if name not in used]:
        LOG.info(f"{source}: {listing(unused)} changes no process of the card, and is left out.")
    return Physics({name: bounds for name, bounds in free.items() if name in used}, scales)


def _declarations(entries: Sequence[Mapping[str, Any]]) -> dict[str, _Declared | None]:
    """The value or the bounds of each parameter, or None if all entries give only its name."""
    declared: dict[str, _Declared | None] = {}
    for index, entry in enumerate(entries):
        for text in entry["parameters"]:
            with located(f"/{index}/parameters"):
                name, value = _variable(text)
                if declared.get(name) is None:
                    declared[name] = value
                elif value not in (None, declared[name]):
                    raise InputError(f"{quoted(text)} contradicts an earlier entry")
    return declared


def _variable(text: str) -> tuple[str, _Declared | None]:
    """The name of a RooFit variable, and its constant value, its bounds, or None.

    The text is ``name[value]``, ``name[low,high]``, ``name[start,low,high]`` or a bare name.
    """
    match = _VARIABLE.fullmatch(text.strip())
    words = [word.strip() for word in match[2].split(",")] if match and match[2] else []
    if not match or not is_name(match[1]) or len(words) > 3 or not all(map(is_number, words)):
        raise InputError(
            f"{quoted(text)} is neither name[value] nor name[start,low,high]; "
            "expressions are not evaluated"
        )
    numbers = [float(word) for word in words]
    if not np.isfinite(numbers).all():
        raise InputError(f"{quoted(text)} holds a number that is not finite")
    if len(numbers) < 2:
        return match[1], numbers[0] if numbers else None
    low, high = numbers[-2:]
    if (len(numbers) == 3 and numbers[0] != 0) or not low <= 0 <= high or low == high:
        raise InputError(f"{quoted(text)} must start at 0, which is the SM, within a range")
    return match[1], (low, high)


def _polynomial(entry: Mapping[str, Any], declared: Mapping[str, _Declared | None]) -> Terms:
    """The terms of pᵀMp in each bin, for the parameters p and the lower triangle of M."""
    names = [_variable(text)[0] for text in entry["parameters"]]
    size = len(names) * (len(names) + 1) // 2
    for index, row in enumerate(entry["scaling"]):
        if len(row) != size:
            raise InputError(
                f"bin {index} has {len(row)} numbers, but {len(names)} parameters need {size}"
            )
    matrix = np.array(entry["scaling"], dtype=float)
    terms: Terms = {(): np.zeros(len(matrix))}
    for values, i, j in zip(matrix.T, *np.tril_indices(len(names)), strict=True):
        factor, free = 1.0 if i == j else 2.0, []
        for name in (names[i], names[j]):
            value = declared[name]
            if isinstance(value, float):
                factor *= value
            else:
                free.append(name)
        monomial = tuple(sorted(free))
        terms[monomial] = terms.get(monomial, 0.0) + factor * values
    return {monomial: values for monomial, values in terms.items() if not monomial or values.any()}
