"""Combine several cards into one, with the names that Combine's ``combineCards.py`` gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.lines import Line, quoted
from pyhf_eft.importers.combine_card.text.rate_parameters import declare_free


def join(cards: list[tuple[str, Card]]) -> Card:
    """Combine cards, each given with its label.

    Parameters with the same name are shared. Channels are named after the label of their card,
    except that the label ``.`` keeps a card's own names.
    """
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
    for nuisance in card.nuisances.values():
        whole.declare(nuisance)
    for name, own in card.rate_parameters.items():
        first = whole.rate_parameters.get(name, own)
        # The script keeps the last extArg of a name, and Combine the first rateParam.
        is_frozen = name in whole.frozen | card.frozen
        if (first.value != own.value and is_frozen) or (
            first.bounds != own.bounds and own.line.words[1] == "extArg"
        ):
            raise _defined_twice(own.line, first.line)
        declare_free(whole, name, own)
    for name, (line, formula) in card.formulas.items():
        earlier, known = whole.formulas.setdefault(name, (line, formula))
        if known != formula:
            raise _defined_twice(line, earlier)
    for name, own in card.constraints.items():
        first = whole.constraints.setdefault(name, own)
        if (own.value, own.widths) != (first.value, first.widths):
            place = first.line.seen_from(own.line)
            raise own.line.error(f"{quoted(name)} has another mean or width on {place}")
    for name, members in card.groups.items():
        whole.groups.setdefault(name, []).extend(members)
    whole.frozen |= card.frozen


def _defined_twice(line: Line, first: Line) -> InputError:
    return line.error(
        f"{quoted(line.words[0])} is defined differently on {first.seen_from(line)}, and a "
        "combination has only one of that name; make the two lines equal, or rename one"
    )
