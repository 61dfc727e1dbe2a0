"""From the text of a datacard to a :class:`Card`."""

from __future__ import annotations

import os

from pyhf_eft.importers.combine_card.card import Card
from pyhf_eft.importers.combine_card.directives import read_directives
from pyhf_eft.importers.combine_card.header import check_count, read_header
from pyhf_eft.importers.combine_card.lines import read_lines


def read_card(path: str | os.PathLike[str]) -> Card:
    """Read and check a datacard, without opening the files that it names."""
    card, rest = read_header(read_lines(path))
    read_directives(card, rest)
    # Combine does not count the parameters of a card that edits them.
    if card.kmax_line and all(line.words[1] != "edit" for line in rest):
        count = card.nuisance_lines + len(card.constraints)
        check_count(card.kmax_line, count, "nuisance parameters")
    return card
