"""The measurement of the workspace: its POI, and Combine's ranges and start values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.combine_card.card import MC_GROUP, Card
from pyhf_eft.importers.combine_card.lines import quoted, warn
from pyhf_eft.importers.combine_card.physics import STRENGTH_BOUNDS, Physics
from pyhf_eft.workspace.coefficients import NO_BOUND
from pyhf_eft.workspace.combine_modifiers import WIDE
from pyhf_eft.workspace.modifiers import EFT_TYPES, all_modifiers, spec_coefficients
from pyhf_eft.workspace.names import listing

#: Combine's range of a ``shape`` and of a ``param``, in standard deviations.
_NARROW = 4.0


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
            settings[name] = {"bounds": [bounds]} if bounds else {}
    if not settings:
        raise card.rate_line.error(f"nothing that {listing(physics.bounds)} scales has any events")
    poi = next(iter(settings))
    if idle := [name for name in (*physics.bounds, *lines) if name not in used]:
        warn(f"{card.rate_line.source}: these change no yield, and are left out: {listing(idle)}.")
    settings |= {name: _setting(card, name) for name in lines if name in used}
    per_bin = [name for name, kind in kinds.items() if kind in ("binerror", "bincount")]
    strengths = [name for name in freeze if physics.bounds.get(name) == STRENGTH_BOUNDS]
    if poi in strengths:
        raise InputError(f"cannot freeze {quoted(poi)}, which is the parameter of interest")
    others = [name for name in freeze if name not in strengths]
    for name in [*strengths, *_frozen(card, others, per_bin)]:
        if name in used:
            settings.setdefault(name, {})["fixed"] = True
    parameters = [{"name": name, **setting} for name, setting in settings.items() if setting]
    return {"name": "combine", "config": {"poi": poi, "parameters": parameters}}


def _setting(card: Card, name: str) -> dict[str, Any]:
    if name in card.nuisances:
        kind = card.nuisances[name].kind
        if kind in ("lnU", "gmN"):
            return {}
        reach = _NARROW if kind == "shape" else WIDE
        return {"bounds": [[-reach, reach]]}
    free, constraint = card.rate_parameters[name], card.constraints.get(name)
    if constraint is None or constraint.sigma is None:
        return {"inits": [free.value], "bounds": [free.bounds or (-NO_BOUND, NO_BOUND)]}
    reach = _NARROW * constraint.sigma
    bounds = constraint.bounds or (constraint.value - reach, constraint.value + reach)
    if free.bounds not in (None, bounds):
        warn(
            f"{constraint.line}: this param sets the range of {quoted(name)} to "
            f"[{bounds[0]:g}, {bounds[1]:g}], in place of that on line {free.line.position}."
        )
    return {"bounds": [bounds]}


def _frozen(card: Card, freeze: Sequence[str], per_bin: list[str]) -> list[str]:
    """A name may be that of a group and of one parameter, which must then be in the group."""
    groups, known = {MC_GROUP: per_bin} | card.groups, card.parameters
    frozen = sorted(card.frozen)
    for name in freeze:
        if name not in groups and name not in known:
            cause = unknown("group or parameter to freeze", name, [*groups, *known])
            raise InputError(f"{card.rate_line.source}: {cause}")
        if name in known and name not in groups.get(name, [name]):
            raise known[name].error(
                f"cannot freeze {quoted(name)}, since a group has that name too"
            )
        frozen += groups.get(name, [name])
    return frozen
