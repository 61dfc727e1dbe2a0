"""Find where ``combineCards.py`` would change the meaning of the cards that it joins.

The script does not join what the cards mean, but rewrites their lines. Where the result differs,
only the user knows which of the two an analysis needs.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.directives import read_directives
from pyhf_eft.importers.combine_card.text.edits import read_edit
from pyhf_eft.importers.combine_card.text.joining import join
from pyhf_eft.importers.combine_card.text.lines import Line, quoted
from pyhf_eft.importers.combine_card.text.nuisances import KINDS

Labelled = Sequence[tuple[str, Card]]


def differs(line: Line, cause: str) -> InputError:
    """The error for a line that the script reads in another way than its card does."""
    return line.error(
        f"combineCards.py would change what this line means: it {cause}. Write the cards so that "
        "both readings agree, or import the script's output to get its reading"
    )


def check_against_script(cards: Labelled, whole: Card) -> None:
    """Refuse cards whose combination ``whole`` is not what the script would make of them."""
    for _, card in cards:
        _check_repeated_lines(card)
        _check_shapes(card)
    edits = [pair for label, card in cards for pair in _rewritten_edits(label, card)]
    if edits:
        _check_edits(cards, whole, edits)


def _check_repeated_lines(card: Card) -> None:
    first: dict[str, Line] = {}
    for line in (line for line in card.directives if line.words[1] in KINDS):
        if (earlier := first.setdefault(line.words[0], line)) is not line:
            raise differs(
                earlier, f"keeps only the {quoted(line.words[0])} of line {line.position}"
            )


def _check_shapes(card: Card) -> None:
    for channel, process in (
        *((column.channel, column.process) for column in card.columns),
        *((channel, "data_obs") for channel in card.observed),
    ):
        of_bin, of_process = card.shapes.get((channel, "*")), card.shapes.get(("*", process))
        is_open = (channel, process) not in card.shapes
        if is_open and of_bin and of_process and of_bin.words[3:] != of_process.words[3:]:
            raise differs(of_process, f"takes this line before line {of_bin.position}")


def _rewritten_edits(label: str, card: Card) -> Iterator[tuple[Line, Line]]:
    """Each ``nuisance edit`` line of a card, with the line that the script writes for it."""
    bins = list(card.observed)
    if len(bins) == 1:
        prefix = every_bin = bins[0] if label == "." else label
    else:
        prefix = "" if label == "." else f"{label}_"
        every_bin = f"{prefix}({'|'.join(bins)})"
    for line in (line for line in card.directives if line.words[1] == "edit"):
        command, *words = line.words[2:]
        if command not in ("changepdf", "freeze") and len(words) > 2:
            process, channel, *rest = words
            rest += ["ifexists"] * ("*" in (process, channel) and "ifexists" not in rest)
            process = f"({'|'.join(card.processes)})" if process == "*" else process
            words = [process, every_bin if channel == "*" else prefix + channel, *rest]
        yield line, replace(line, words=("nuisance", "edit", command, *words))


def _check_edits(cards: Labelled, whole: Card, edits: Sequence[tuple[Line, Line]]) -> None:
    """Carry out the edits as the script would: on all cards, and the longest line first."""
    unique = {new.words: new for _, new in edits}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            theirs = join([(label, _without_edits(card)) for label, card in cards])
            for words in sorted(unique, key=lambda w: (len(w), " ".join(w)), reverse=True):
                read_edit(theirs, unique[words])
    except InputError:
        return  # Combine refuses the script's output, so there is no second reading.
    changed = {name for name, *_ in _meaning(whole) ^ _meaning(theirs)}
    if changed:
        line, new = next((pair for pair in edits if changed & set(pair[0].words)), edits[0])
        raise differs(
            line,
            f"applies {quoted(' '.join(new.words[2:]))} to all cards, and the edits with the most "
            f"words first, which changes {quoted(min(changed))}",
        )


def _without_edits(card: Card) -> Card:
    columns = [replace(column, effects={}, rate_parameters=[]) for column in card.columns]
    lines = card.observation_line, card.rate_line, card.process_line, None
    fresh = Card(*lines, card.observed, columns, card.shapes)
    read_directives(
        fresh, [one for one in card.directives if one.words[1] not in ("edit", "group")]
    )
    return fresh


def _meaning(card: Card) -> set[tuple[Any, ...]]:
    """Everything about the parameters that an edit can change, each fact with a parameter first."""
    facts: set[tuple[Any, ...]] = {(name, "frozen") for name in card.frozen}
    facts.update((name, "param") for name in card.constraints)
    for column in card.columns:
        place = column.channel, column.process
        facts.update((name, *place) for name in column.rate_parameters)
        for name, effect in column.effects.items():
            entries = (
                (one.nuisance.kind, one.templates or name, f"{one.value:.9g} {one.down or 0:.9g}")
                for one in effect.entries
            )
            facts.add((name, *place, *sorted(entries)))
    return facts
