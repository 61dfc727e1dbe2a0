"""Parse one or several datacards into a :class:`Card`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.directives import read_directives
from pyhf_eft.importers.combine_card.text.header import MAX_COLUMNS, check_count, read_header
from pyhf_eft.importers.combine_card.text.joining import join
from pyhf_eft.importers.combine_card.text.lines import read_lines
from pyhf_eft.importers.combine_card.text.rate_parameters import multiply_out
from pyhf_eft.importers.combine_card.text.script import check_against_script
from pyhf_eft.workspace.storage import files

_Path: TypeAlias = str | os.PathLike[str]
#: One file, or several. Each of several may have a label, as a pair or as the key of a mapping.
Cards: TypeAlias = _Path | Sequence[_Path | tuple[str, _Path]] | Mapping[str, _Path]


def read_cards(given: Cards) -> Card:
    """Read one card or combine several, and compute each column's factor from its rateParams."""
    cards: list[tuple[str, Card]] = []
    for label, path in _labelled(given):
        cards.append((label, read_card(path)))
        if sum(len(card.columns) for _, card in cards) > MAX_COLUMNS:
            raise cards[-1][1].rate_line.error(
                f"the cards have over {MAX_COLUMNS:,} columns in all"
            )
    card = cards[0][1]
    if [label for label, _ in cards] != ["."]:
        card = join(cards)
        check_against_script(cards, card)
    multiply_out(card)
    return card


def _labelled(given: Cards) -> list[tuple[str, _Path]]:
    """The cards as (label, path). The default label is ``chN``, or ``.`` for a single card."""
    items: Any = list(given.items()) if isinstance(given, Mapping) else given
    items = items if isinstance(items, list | tuple) else [items]
    if not items:
        raise InputError("give at least one card")
    pairs = [
        item if isinstance(item, tuple) else (f"ch{number}" if len(items) > 1 else ".", item)
        for number, item in enumerate(items, 1)
    ]
    for label, path in pairs:
        if not files.is_path(path):
            raise InputError(f"the card must be the name of a file, not a {type(path).__name__}")
        if not isinstance(label, str) or label.split() != [label]:
            raise InputError(f"the label of {files.label(path)} must be one word, not {label!r}")
    return pairs


def read_card(path: _Path) -> Card:
    """Read and check a datacard, without opening the files that it names."""
    card, rest = read_header(read_lines(path))
    read_directives(card, rest)
    # Combine does not count the parameters of a card that edits them.
    if card.kmax_line and all(line.words[1] != "edit" for line in rest):
        count = card.nuisance_lines + len(card.constraints)
        check_count(card.kmax_line, count, "nuisance parameters")
    return card
