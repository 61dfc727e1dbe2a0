"""Carry out the ``nuisance edit`` commands. Each acts on the card as earlier lines have left it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pyhf_eft.exceptions import unknown
from pyhf_eft.importers.combine_card.text.card import Card, Column, Effect, Nuisance
from pyhf_eft.importers.combine_card.text.lines import Line, quoted, warn
from pyhf_eft.importers.combine_card.text.nuisances import KINDS, add_effect, read_entry
from pyhf_eft.importers.combine_card.text.selection import selected

#: The cap on |ln κ| of a sum in quadrature, which keeps exp finite: it overflows near 710. Factors
#: far below the cap are refused later, with the name of their process.
_MAX_EXPONENT = 700.0


def read_edit(card: Card, line: Line) -> None:
    """Carry out one ``nuisance edit`` line on the card."""
    command, *words = line.words[2:] or ("",)
    if command not in _COMMANDS:
        raise line.error(unknown("command", command[:60], _COMMANDS))
    carry_out, usage, options = _COMMANDS[command]
    count = len(usage.split())
    if command == "rename" and len(words) == 2:
        carry_out, count = _rename_everywhere, 2
    options = (*options, "ifexists")
    if len(words) < count:
        extras = "".join(f" [{option}]" for option in options)
        raise line.error(f"write 'nuisance edit {command} {usage}{extras}'")
    if others := [word for word in words[count:] if word not in options]:
        warn(f"{line}: {quoted(' '.join(others))} is read as a comment. If it is one, put # first.")
    carry_out(card, line, *words[:count])


def _add(card: Card, line: Line, process: str, channel: str, *definition: str) -> None:
    name, kind, word = definition
    if kind not in KINDS or kind.startswith("gm"):
        raise line.error(f"only an lnN, an lnU or a shape can be added, not {quoted(kind)}")
    nuisance = Nuisance(line, name, kind)
    card.declare(nuisance)
    effect, columns = (
        read_entry(nuisance, word, "the value"),
        _selected_columns(card, line, process, channel),
    )
    if not columns:
        warn(f"{line}: no process in any bin matches, so this does nothing.")
    if effect and _is_one(effect) and kind.startswith("shape"):
        warn(f"{line}: Combine adds nothing for a value of 1, even to a shape, and neither do we.")
    rule = next((word for word in ("addq", "overwrite") if word in line.words[8:]), None)
    if effect:
        for column in columns:
            _set_effect(line, column, effect, rule)


def _drop(card: Card, line: Line, process: str, channel: str, names: str) -> None:
    for column, effect in _selected_effects(card, line, process, channel, names):
        del column.effects[effect.nuisance.name]


def _rename(card: Card, line: Line, process: str, channel: str, old: str, new: str) -> None:
    if old in card.constraints and old not in card.nuisances:
        warn(f"{line}: as in Combine, this leaves a param alone; write 'rename {old} {new}'.")
        return
    columns = _selected_columns(card, line, process, channel)
    if kept := [c for c in columns if new in c.effects and old not in c.effects]:
        warn(
            f"{line}: {quoted(new)} keeps its entries where {quoted(old)} has none, as for "
            f"{kept[0]}. Combine erases those if the two have the same type."
        )
    for column, effect in _selected_effects(card, line, process, channel, re.escape(old)):
        del column.effects[old]
        if column.effects.pop(new, None):
            warn(f"{line}: as in Combine, this replaces what {quoted(new)} did to {column}.")
        add_effect(column, _renamed_effect(card, line, effect, new))


def _rename_everywhere(card: Card, line: Line, old: str, new: str) -> None:
    if old in card.frozen:
        warn(f"{line}: as in Combine, {quoted(new)} is not frozen, although {quoted(old)} was.")
    if old in card.constraints:
        _rename_constraint(card, line, old, new)
    elif old in card.nuisances:
        if both := [c for c in card.columns if old != new and {old, new} <= c.effects.keys()]:
            warn(
                f"{line}: both names act on {both[0]}, so their effects add up. Later edits see "
                "that sum, where Combine's see each entry."
            )
        for column in card.columns:
            if effect := column.effects.pop(old, None):
                add_effect(column, _renamed_effect(card, line, effect, new))
        card.declare(replace(card.nuisances.pop(old), name=new))
    else:
        raise line.error(unknown("nuisance parameter", old, card.nuisances | card.constraints))


def _rename_constraint(card: Card, line: Line, old: str, new: str) -> None:
    own = card.constraints.pop(old)
    other = card.constraints.setdefault(new, own)
    if (own.value, own.widths) != (other.value, other.widths):
        raise line.error(f"{quoted(new)} is another param, on {other.line.seen_from(line)}")
    if old in card.rate_parameters:
        card.rate_parameters.setdefault(new, card.rate_parameters.pop(old))
    for column in card.columns:
        column.rate_parameters = [new if name == old else name for name in column.rate_parameters]
    card.formulas = {
        name: (place, formula.renamed(old, new)) for name, (place, formula) in card.formulas.items()
    }


def _renamed_effect(card: Card, line: Line, effect: Effect, name: str) -> Effect:
    """A copy of an effect under a newly declared name, which keeps its histograms' names."""
    nuisance = replace(effect.nuisance, line=line, name=name)
    card.declare(nuisance)
    others = tuple(_renamed_effect(card, line, other, name) for other in effect.others)
    return Effect(
        nuisance, effect.value, effect.down, effect.templates or effect.nuisance.name, others
    )


def _change_kind(card: Card, line: Line, names: str, kind: str) -> None:
    chosen = selected(line, names, card.nuisances)
    if not chosen:
        warn(f"{line}: no nuisance parameter matches, so this does nothing.")

    def changed(nuisance: Nuisance) -> Nuisance:
        is_relative = kind in KINDS and kind[:2] == nuisance.kind[:2] and not kind.startswith("gm")
        if kind != nuisance.kind and not is_relative:
            raise line.error(
                f"the {nuisance.kind} {quoted(nuisance.name)} cannot become {quoted(kind)}; "
                "lnN and lnU can become each other, and so can the kinds of shape"
            )
        return replace(nuisance, kind=kind)

    card.nuisances |= {name: changed(card.nuisances[name]) for name in chosen}
    for column in card.columns:
        for name in chosen.intersection(column.effects):
            first, *others = (
                replace(one, nuisance=changed(one.nuisance)) for one in column.effects[name].entries
            )
            column.effects[name] = replace(first, others=tuple(others))


def _merge(card: Card, line: Line, process: str, channel: str, kept: str, names: str) -> None:
    _check_targets_unmatched(line, names, [kept])
    for column, effect in _selected_effects(card, line, process, channel, names):
        if effect.nuisance.kind not in ("lnN", "lnU"):
            raise line.error(f"only an lnN or an lnU can be merged into {quoted(kept)}")
        del column.effects[effect.nuisance.name]
        _set_effect(line, column, _renamed_effect(card, line, effect, kept), "addq")


def _split(card: Card, line: Line, process: str, channel: str, names: str, *parts: str) -> None:
    _check_targets_unmatched(line, names, parts[:2])
    for column, effect in _selected_effects(card, line, process, channel, names):
        if effect.nuisance.kind.startswith("gm"):
            raise line.error(f"the {effect.nuisance.kind} {quoted(names)} cannot be split")
        del column.effects[effect.nuisance.name]
        for name, word in zip(parts[:2], parts[2:], strict=True):
            nuisance = Nuisance(line, name, effect.nuisance.kind)
            card.declare(nuisance)
            if (new := read_entry(nuisance, word, "a value")) and not _is_one(effect):
                _set_effect(line, column, new, "overwrite")
        if _is_one(effect) and effect.nuisance.kind.startswith("shape"):
            warn(f"{line}: as in Combine, a shape with the entry 1 is dropped, and not split.")


def _flip(card: Card, line: Line, process: str, channel: str, names: str) -> None:
    directions = {"p2n", "n2p"}.intersection(line.words[6:])
    if not directions:
        raise line.error("say which entries to flip: p2n for those that raise the yield, or n2p")
    for column, effect in _selected_effects(card, line, process, channel, names):
        if effect.nuisance.kind != "lnN":
            raise line.error(f"only an lnN can be flipped, not {quoted(effect.nuisance.name)}")
        rise = 1 / effect.down if effect.down else effect.value
        if rise != 1 and ("p2n" if rise > 1 else "n2p") in directions:
            down = 1 / effect.down if effect.down else None
            column.effects[effect.nuisance.name] = replace(
                effect, value=1 / effect.value, down=down
            )


def _freeze(card: Card, line: Line, names: str) -> None:
    free = selected(line, names, [*card.rate_parameters, *card.constants])
    constrained = selected(line, names, card.nuisances | card.constraints)
    if free and constrained - free:
        warn(f"{line}: as in Combine, only the rateParams that match are frozen, and no others.")
    if not (free or constrained or "ifexists" in line.words[4:]):
        raise line.error(unknown("parameter", names, card.parameters))
    card.frozen |= free or constrained


def _check_targets_unmatched(line: Line, names: str, targets: Sequence[str]) -> None:
    """Refuse a merge or a split whose pattern ``names`` also matches one of its ``targets``."""
    if both := selected(line, names, targets):
        raise line.error(
            f"{quoted(names)} matches {quoted(min(both))} too, which Combine would erase"
        )


def _selected_columns(card: Card, line: Line, process: str, channel: str) -> list[Column]:
    processes = selected(line, process, card.processes)
    channels = selected(line, channel.replace("+", r"\+"), card.observed)
    return [c for c in card.columns if c.channel in channels and c.process in processes]


def _selected_effects(
    card: Card, line: Line, process: str, channel: str, names: str
) -> Iterator[tuple[Column, Effect]]:
    """The pairs (column, effect) that a command selects.

    The caller may change a column's effects while iterating.
    """
    chosen, columns = (
        selected(line, names, card.nuisances),
        _selected_columns(card, line, process, channel),
    )
    if not (chosen and columns):
        cause = "no process in any bin matches" if chosen else f"no parameter is {quoted(names)}"
        if "ifexists" not in line.words[6:] and channel != "*":
            raise line.error(f"{cause}; add 'ifexists' if that may be so")
        if "ifexists" not in line.words[6:]:
            warn(f"{line}: {cause}, so this does nothing.")
    for column in columns:
        for effect in [effect for name, effect in column.effects.items() if name in chosen]:
            yield column, effect


def _set_effect(line: Line, column: Column, effect: Effect, rule: str | None) -> None:
    """Give a column an effect.

    If the column has an effect of that name already, ``rule`` must be "addq", which adds the two in
    quadrature, or "overwrite".
    """
    name = effect.nuisance.name
    if _is_one(effect):
        return
    earlier = column.effects.get(name)
    if earlier and not _is_one(earlier) and rule != "overwrite":
        if rule != "addq":
            raise line.error(f"{quoted(name)} acts on {column} already; add 'addq' or 'overwrite'")
        if not {earlier.nuisance.kind, effect.nuisance.kind} <= {"lnN", "lnU"}:
            raise line.error("only an lnN or an lnU can be added in quadrature")
        downs = [one.down or 1 / one.value for one in (earlier, effect)]
        down = _in_quadrature(line, *downs) if earlier.down or effect.down else None
        effect = replace(effect, value=_in_quadrature(line, earlier.value, effect.value), down=down)
    column.effects[name] = effect


def _in_quadrature(line: Line, first: float, second: float) -> float:
    """The factor κ whose logarithm is the sum in quadrature of those of two factors."""
    logs = math.log(first), math.log(second)
    if logs[0] * logs[1] < 0:
        raise line.error(f"{first:g} and {second:g} point opposite ways, so they cannot be added")
    return math.exp(math.copysign(min(math.hypot(*logs), _MAX_EXPONENT), sum(logs)))


def _is_one(effect: Effect) -> bool:
    """Whether an entry is exactly 1, which Combine's edits treat as no entry."""
    return effect.value == 1 and effect.down is None


#: The function of each command, its arguments, and its options besides ``ifexists``.
_COMMANDS: dict[str, tuple[Callable[..., None], str, Sequence[str]]] = {
    "add": (_add, "PROCESS BIN NAME TYPE VALUE", ("addq", "overwrite")),
    "drop": (_drop, "PROCESS BIN NAME", ()),
    "rename": (_rename, "PROCESS BIN OLD NEW", ()),
    "changepdf": (_change_kind, "NAME TYPE", ()),
    "merge": (_merge, "PROCESS BIN KEPT MERGED", ()),
    "split": (_split, "PROCESS BIN OLD NEW1 NEW2 VALUE1 VALUE2", ()),
    "flip": (_flip, "PROCESS BIN NAME", ("p2n", "n2p")),
    "freeze": (_freeze, "NAME", ()),
}
