"""Combine several cards into one, by the rules of Combine's ``combineCards.py``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.edits import read_edit
from pyhf_eft.importers.combine_card.text.lines import quoted
from pyhf_eft.importers.combine_card.text.rate_parameters import declare_formula, declare_free
from pyhf_eft.importers.combine_card.text.selection import selected


def join(cards: list[tuple[str, Card]]) -> Card:
    """Combine cards, each given with its label.

    Parameters with the same name are shared. Channels are named after the label of their card,
    except that the label ``.`` keeps a card's own names.
    """
    _share_edits([card for _, card in cards])
    first = cards[0][1]
    whole = Card(first.observation_line, first.rate_line, first.process_line, None, {}, [], {})
    is_signal: dict[str, bool] = {}
    for label, card in cards:
        for column in card.columns:
            if is_signal.setdefault(column.process, column.is_signal) != column.is_signal:
                raise card.process_line.error(
                    f"{quoted(column.process)} is signal in one card and background in another"
                )
        _add_channels(whole, card, _channel_names(label, card))
        _add_parameters(whole, card)
    return whole


def _share_edits(cards: list[Card]) -> None:
    """Apply each edit that names no bin to the other cards that have its parameter."""
    for owner, line in [(card, line) for card in cards for line in card.global_edits]:
        command, name = line.words[2:4]
        for card in cards:
            known = card.parameters if command == "freeze" else card.nuisances | card.constraints
            is_there = name in known if command == "rename" else selected(line, name, known)
            if card is not owner and is_there:
                read_edit(card, line)


def _channel_names(label: str, card: Card) -> dict[str, str]:
    if label == ".":
        return {name: name for name in card.observed}
    return {name: f"{label}_{name}" if len(card.observed) > 1 else label for name in card.observed}


def _add_channels(whole: Card, card: Card, names: Mapping[str, str]) -> None:
    for old, new in names.items():
        if new in whole.observed:
            raise card.observation_line.error(
                f"another card has a bin {quoted(new)} too; give the cards different labels"
            )
        whole.observed[new], whole.origins[new] = card.observed[old], (card, old)
        if old in card.mc_stats:
            whole.mc_stats[new] = card.mc_stats[old]
    whole.columns += [replace(column, channel=names[column.channel]) for column in card.columns]


def _add_parameters(whole: Card, card: Card) -> None:
    for name, nuisance in card.nuisances.items():
        whole.declare(nuisance)
        if whole.nuisances[name].kind != nuisance.kind and nuisance.is_gaussian:
            # The cards disagree on the kind, so the parameter gets the wider range of "shape?".
            whole.nuisances[name] = replace(nuisance, kind="shape?")
    for name, own in card.rate_parameters.items():
        declare_free(whole, name, own)
    for line, formula in card.formulas.values():
        declare_formula(whole, line, formula)
    for name, own in card.constraints.items():
        first = whole.constraints.setdefault(name, own)
        if (own.value, own.widths) != (first.value, first.widths):
            place = first.line.seen_from(own.line)
            raise own.line.error(f"{quoted(name)} has another mean or width on {place}")
    for name, members in card.groups.items():
        whole.groups.setdefault(name, []).extend(members)
    whole.frozen |= card.frozen
