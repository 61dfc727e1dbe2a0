"""Read the nuisance lines with one entry for each column, such as ``lnN``, ``shape``, ``gmN``."""

from __future__ import annotations

from dataclasses import replace

from pyhf_eft.importers.combine_card.text.card import (
    FLAT_KINDS,
    SHAPE_KINDS,
    Card,
    Column,
    Effect,
    Nuisance,
)
from pyhf_eft.importers.combine_card.text.lines import Line, is_dashes, is_number, quoted, warn

KINDS = ("lnN", "gmN", "gmM", *sorted(FLAT_KINDS), *SHAPE_KINDS)
#: The largest accepted |ln κ|. Beyond it, the factor κ^θ at the end of θ's range would overflow
#: when squared.
MAX_LOG_KAPPA = 50.0


def read_nuisance(card: Card, line: Line) -> None:
    """Add a nuisance line to the card, and its entries to the columns."""
    name, kind, *words = line.words
    count = 0
    if kind == "gmN" and words:
        count = line.whole(words.pop(0), "the number of events of a gmN")
        if count < 0:
            raise line.error("the number of events of a gmN is negative")
    nuisance, size = Nuisance(line, name, kind, count), len(card.columns)
    mismatch = f"{quoted(name)} has {len(words)} entries for {size} columns"
    if len(words) < size:
        raise line.error(mismatch)
    # Text may follow without a #, but one more entry suggests that the columns have slipped.
    if len(words) > size and _is_entry(words[size]):
        warn(f"{line}: {mismatch}. As in Combine, the first {size} count; check that they line up.")
    entries = [
        (column, effect)
        for column, word in zip(card.columns, words, strict=False)
        if word != "-" and (effect := read_entry(nuisance, word, f"the entry of {column}"))
    ]
    if kind == "gmM":
        nuisance = replace(nuisance, size=_gamma_width(line, {e.value for _, e in entries}))
        entries = [(column, replace(effect, nuisance=nuisance)) for column, effect in entries]
    card.declare(nuisance)
    card.nuisance_lines += 1
    for column, effect in entries:
        add_effect(column, effect)


def read_entry(nuisance: Nuisance, word: str, what: str) -> Effect | None:
    """Read an entry that is a number or ``down/up``. An entry of dashes or of 0 gives None."""
    if is_dashes(word):
        return None
    line, kind = nuisance.line, nuisance.kind
    values = [line.number(part, what) for part in word.split("/", 1)]
    if len(values) == 2 and kind not in ("lnN", "lnU") and not kind.endswith("?"):
        raise line.error(f"{what} is {quoted(word)}, but only lnN and lnU take down/up")
    if values == [0]:
        return None
    if min(values) <= 0:
        raise line.error(f"{what} is {quoted(word)}, but must be positive")
    return Effect(nuisance, values[-1], values[0] if len(values) == 2 else None)


def add_effect(column: Column, effect: Effect) -> None:
    """Give a column an effect, on top of any that the same parameter has on it already."""
    nuisance = effect.nuisance
    if earlier := column.effects.get(nuisance.name):
        if nuisance.kind.startswith("gm"):
            raise nuisance.line.error(
                f"{quoted(nuisance.name)} acts on {column} on line "
                f"{earlier.nuisance.line.position} too, and a {nuisance.kind} cannot act twice"
            )
        if not {one.nuisance.kind for one in (*earlier.entries, *effect.entries)} <= {"lnN", "lnU"}:
            others = (*earlier.others, replace(effect, others=()), *effect.others)
            column.effects[nuisance.name] = replace(earlier, others=others)
            return
        # The logarithm of the factor is linear in those of the two κ, so they simply multiply.
        down = (earlier.down or 1 / earlier.value) * (effect.down or 1 / effect.value)
        up = earlier.value * effect.value
        if not (up > 0 and down > 0):
            raise nuisance.line.error(f"the factor of {column} is too far from 1 to compute with")
        effect = Effect(nuisance, up, down if earlier.down or effect.down else None)
    column.effects[nuisance.name] = effect


def _gamma_width(line: Line, values: set[float]) -> float:
    """The relative width of a ``gmM``, which all its entries must share."""
    if len(values) > 1:
        raise line.error("a gmM must have the same width in all of its columns")
    width = max(values, default=0.0)
    if width >= 1:
        raise line.error(f"the width of a gmM is {width:g}, but must be below 1; 0.3 means 30%")
    return width


def _is_entry(word: str) -> bool:
    return is_dashes(word) or all(map(is_number, word.split("/")))
