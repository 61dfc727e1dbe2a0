"""Build the workspace's measurement: its POI, and Combine's ranges and start values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.combine_card.models.physics import Physics
from pyhf_eft.importers.combine_card.text.card import (
    MC_GROUP,
    Card,
    Nuisance,
    Parameter,
    parameter_name,
)
from pyhf_eft.importers.combine_card.text.lines import quoted, warn
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.coefficients import NO_BOUND
from pyhf_eft.workspace.pyhf_model.combine_modifiers import (
    MIN_POISSON_FACTOR,
    is_plain_factor,
)
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_modifiers, spec_coefficients

#: The range of a ``param`` on either side, in standard deviations, as in Combine.
_NARROW_RANGE_SIGMAS = 4.0
#: The range of a ``gmM`` on either side of 1, in units of its width, as in Combine.
_GMM_RANGE_WIDTHS = 5.0
#: The range of a ``gmM`` does not reach below this value, as in Combine.
_MIN_GMM_VALUE = 0.01
#: Combine's upper bound of a signal strength. Combine widens it when a limit needs more.
_DEFAULT_MAX_STRENGTH = 20.0
#: A workspace's bounds cannot be widened during a fit. So a signal strength may rise until the
#: signal in some bin is this factor above the bin's other events, which count as at least this
#: number. The limit is well below that, even if the signal is uncertain by a factor of 2.
_STRENGTH_HEADROOM = 10.0


def measurement(
    card: Card, physics: Physics, spec: Mapping[str, Any], freeze: Sequence[str]
) -> dict[str, Any]:
    """The measurement for the channels in ``spec``."""
    lines = card.parameters
    kinds = {m["name"]: m["type"] for m in all_modifiers(spec) if m["type"] not in EFT_TYPES}
    used = {*kinds, *spec_coefficients(spec)}
    settings: dict[str, dict[str, Any]] = {}
    for name, bounds in physics.bounds.items():
        if name in lines:
            raise lines[name].error(f"{quoted(name)} is a parameter of interest too; rename it")
        if name in used:
            bounds = (0.0, _highest_strength(spec, name)) if physics.are_strengths else bounds
            settings[name] = {"bounds": [bounds]} if bounds else {}
    if physics.bounds and not settings:
        raise card.rate_line.error(f"nothing that {listing(physics.bounds)} scales has any events")
    poi = next(iter(settings), "")
    if unused := [name for name in (*physics.bounds, *lines) if name not in used]:
        LOG.info(f"{card.source}: these change no yield, and are left out: {listing(unused)}.")
    bases = {
        m["name"]
        for m in all_modifiers(spec)
        if m["type"] == "ratefactor" and not is_plain_factor(m)
    }
    settings |= {name: _setting(card, name, name in bases) for name in lines if name in used}
    per_bin = [name for name, kind in kinds.items() if kind in ("binerror", "bincount")]
    strengths = [name for name in freeze if physics.are_strengths and name in physics.bounds]
    if poi in strengths:
        raise InputError(f"cannot freeze {quoted(poi)}, which is the parameter of interest")
    others = [name for name in freeze if name not in strengths]
    for name in [*strengths, *_frozen_parameters(card, others, per_bin)]:
        if name in used:
            settings.setdefault(name, {})["fixed"] = True
    parameters = [{"name": name, **setting} for name, setting in settings.items() if setting]
    return {"name": "combine", "config": {"poi": poi, "parameters": parameters}}


def _highest_strength(spec: Mapping[str, Any], name: str) -> float:
    """The upper bound of a signal strength, with one significant digit."""
    least = math.inf
    for channel, observed in zip(spec["channels"], spec["observations"], strict=True):
        yields = np.array([sample["data"] for sample in channel["samples"]])
        is_own = np.array([name in (m["name"] for m in s["modifiers"]) for s in channel["samples"]])
        signal, rest = yields[is_own].sum(axis=0), yields[~is_own].sum(axis=0)
        events = np.maximum(np.maximum(rest, observed["data"]), _STRENGTH_HEADROOM)
        least = min(least, 1 / max(np.max(signal / (_STRENGTH_HEADROOM * events)), 1 / NO_BOUND))
    return max(_DEFAULT_MAX_STRENGTH, float(f"{least:.0e}"))


def _setting(card: Card, name: str, stays_positive: bool) -> dict[str, Any]:
    """The bounds and the start value of a parameter of the card.

    ``stays_positive`` is set for a parameter that has a power or two widths.
    """
    if name in card.nuisances:
        return _nuisance_setting(card.nuisances[name])
    free, constraint = card.rate_parameters.get(name), card.constraints.get(name)
    own = constraint or card.rate_parameters[name]
    low, high = _parameter_range(own)
    if free and constraint and free.bounds not in (None, (low, high)):
        warn(
            f"{constraint.line}: this param sets the range of {quoted(name)} to "
            f"[{low:g}, {high:g}], in place of that on {free.line.seen_from(constraint.line)}."
        )
    low = max(low, MIN_POISSON_FACTOR * own.value) if stays_positive else low
    if own.widths and own.is_asymmetric:
        low, high = (low - own.value) / own.widths[0], (high - own.value) / own.widths[1]
    return ({} if constraint else {"inits": [own.value]}) | {"bounds": [(low, high)]}


def _parameter_range(own: Parameter) -> tuple[float, float]:
    """The stated range of a parameter, or else Combine's default for it."""
    if own.bounds or own.widths is None:
        return own.bounds or (-NO_BOUND, NO_BOUND)
    return own.value - _NARROW_RANGE_SIGMAS * own.widths[
        0
    ], own.value + _NARROW_RANGE_SIGMAS * own.widths[1]


def _nuisance_setting(nuisance: Nuisance) -> dict[str, Any]:
    """Combine's range and start of a ``gmM``. A pull has no range, since Combine's fits lift it."""
    if nuisance.kind != "gmM":
        return {}
    reach, mode = _GMM_RANGE_WIDTHS * nuisance.size, 1 - nuisance.size**2
    bounds = [min(max(1 - reach, _MIN_GMM_VALUE) / mode, 1), (1 + reach) / mode]
    return {"inits": [1 / mode], "bounds": [bounds]}


def _frozen_parameters(card: Card, freeze: Sequence[str], per_bin: list[str]) -> list[str]:
    """The parameters that the card's edits or the names in ``freeze`` fix.

    A name may be that of a group. If it is also that of a parameter, the parameter must be in the
    group. ``per_bin`` lists the members of the group ``autoMCStats``.
    """
    groups = {MC_GROUP: per_bin} | card.groups
    known = {name: card.formulas[name][0] for name in card.constants} | card.parameters
    frozen = sorted(card.frozen)
    for name in (word if word in groups else parameter_name(word) for word in freeze):
        if name not in groups and name not in known:
            cause = unknown("group or parameter to freeze", name, [*groups, *known])
            raise InputError(f"{card.source}: {cause}")
        if name in known and name not in groups.get(name, [name]):
            raise known[name].error(
                f"cannot freeze {quoted(name)}, since a group has that name too"
            )
        frozen += groups.get(name, [name])
    return frozen
