"""Read the part of a datacard after ``rate``: nuisance parameters, and lines that act on them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from pyhf_eft.exceptions import unknown
from pyhf_eft.importers.combine_card.text import nuisances, rate_parameters
from pyhf_eft.importers.combine_card.text.card import Card, MCStats, parameter_name
from pyhf_eft.importers.combine_card.text.edits import read_edit
from pyhf_eft.importers.combine_card.text.lines import MAX_WORDS, Line, matches, quoted, warn

#: The kinds of line that a workspace cannot express, each with the reason or an alternative.
_UNSUPPORTED_KINDS = {
    **dict.fromkeys(("trG", "unif", "dFD", "dFD2"), "use lnN, lnU, gmN or gmM"),
    **dict.fromkeys(("shapeL", "shapeL2"), "use shape or shapeN"),
    "discrete": "it chooses between parametric shapes",
    "constr": "a constraint on a formula has no counterpart in pyhf",
}
#: The limit on the number of ``rateParam`` and ``edit`` lines times the number of columns. Each
#: such line searches all columns, so this keeps the work within a few times that of reading the
#: largest card.
MAX_LOOKUPS = 5 * MAX_WORDS


def is_directive(line: Line) -> bool:
    """Whether a line is of a kind that belongs after the ``rate`` line."""
    kinds = _in_combines_words(line).words[1:2]
    return any(kind in _READERS or kind in _UNSUPPORTED_KINDS for kind in kinds)


def read_directives(card: Card, lines: Sequence[Line]) -> None:
    """Add what these lines say to the card."""
    lines = card.directives = list(map(_in_combines_words, lines))
    for line in lines:
        if len(line.words) < 2:
            raise line.error(f"{quoted(line.words[0])} has no type; put # before a comment")
        name, kind = line.words[:2]
        if kind in _UNSUPPORTED_KINDS:
            raise line.error(f"{kind!r} cannot be expressed: {_UNSUPPORTED_KINDS[kind]}")
        if name in ("shapes", "bin", "observation", "process", "rate") and kind not in _READERS:
            raise line.error(f"a {name!r} line cannot follow the 'rate' line")
        if kind not in _READERS:
            raise line.error(unknown("type", kind[:60], _READERS))
        if name.endswith("[nofloat]"):
            raise line.error("[nofloat] cannot be expressed; remove it, or freeze the parameter")
    searches = [line for line in lines if line.words[1] in ("edit", "rateParam")]
    if len(searches) * len(card.columns) > MAX_LOOKUPS:
        raise searches[-1].error(
            f"the rateParam and edit lines times the columns are above the limit of {MAX_LOOKUPS:,}"
        )
    for line in _in_reading_order(lines):
        _READERS[line.words[1]](card, line)
    if any(line.words[1] == "edit" for line in lines):
        _drop_unused_nuisances(card)


def _in_combines_words(line: Line) -> Line:
    """The line with its parameter's name and its kind as Combine takes them."""
    if len(line.words) < 2 or line.words[1] in ("group", "autoMCStats"):
        return line
    # A number in the kind of a shape changes nothing for histograms.
    kind = re.sub(r"^(shapeN?)[0-9]+(?=\??$)", r"\1", line.words[1])
    return replace(line, words=(parameter_name(line.words[0]), kind, *line.words[2:]))


def _in_reading_order(lines: Sequence[Line]) -> list[Line]:
    """The lines, with those that only refer to parameters moved to the end.

    Such a line may come before the definition of its parameters in the card.
    """
    defined = {line.words[0]: line.position for line in reversed(lines)}
    first: list[Line] = []
    last: list[Line] = []
    for line in lines:
        is_early_freeze = line.words[1:3] == ("edit", "freeze") and any(
            defined.get(name, 0) > line.position for name in line.words[3:4]
        )
        if is_early_freeze:
            warn(
                f"{line}: {quoted(line.words[3])} is frozen, but Combine does not know it yet here."
            )
        (last if is_early_freeze or line.words[1] in ("group", "flatParam") else first).append(line)
    return first + last


def _drop_unused_nuisances(card: Card) -> None:
    """Drop the nuisance parameters that nothing uses after the edits.

    Edits remove all entries of a parameter on purpose, so this avoids a warning about it.
    """
    needed = {name for column in card.columns for name in column.effects}
    needed.update(*card.groups.values(), *(formula.names for _, formula in card.formulas.values()))
    card.nuisances = {name: one for name, one in card.nuisances.items() if name in needed}


def _read_mc_stats(card: Card, line: Line) -> None:
    pattern, _, *words = line.words
    if not 1 <= len(words) <= 3:
        raise line.error("write 'BIN autoMCStats THRESHOLD [INCLUDE-SIGNAL [HIST-MODE]]'")
    include_signal = line.whole(words[1], "include-signal") if len(words) > 1 else 0
    mode = line.whole(words[2], "hist-mode") if len(words) > 2 else 1
    settings = MCStats(line, line.number(words[0], "the threshold"), include_signal != 0, mode)
    channels = [channel for channel in card.observed if matches(channel, pattern)]
    if not channels:
        raise line.error(unknown("bin", pattern, card.observed))
    card.mc_stats.update(dict.fromkeys(channels, settings))


def _read_group(card: Card, line: Line) -> None:
    name, _, *words = line.words
    if len(words) < 2 or words[0] not in ("=", "+="):
        raise line.error("write 'NAME group = PARAMETER ...', or += to add to a group")
    if (words[0] == "+=") != (name in card.groups):
        cause = "exists already; add to it with +=" if name in card.groups else "needs = first"
        raise line.error(f"the group {quoted(name)} {cause}")
    known, members = {*card.parameters, *card.constants}, list(map(parameter_name, words[1:]))
    for member in members:
        if member not in known:
            raise line.error(unknown("parameter", member, sorted(known)))
    card.groups.setdefault(name, []).extend(members)


def _read_flat_param(card: Card, line: Line) -> None:
    """Check that a ``flatParam`` line names a rateParam, which is flat without the line too."""
    if line.words[0] not in card.rate_parameters and line.words[0] not in card.constants:
        raise line.error(
            f"{quoted(line.words[0])} is no rateParam, so it belongs to a parametric shape, "
            "which cannot be expressed"
        )


#: The function that reads each kind of line. The kind is the line's second word.
_READERS: dict[str, Callable[[Card, Line], None]] = {
    **dict.fromkeys(nuisances.KINDS, nuisances.read_nuisance),
    "rateParam": rate_parameters.read_rate_parameter,
    "extArg": rate_parameters.read_argument,
    "param": rate_parameters.read_constraint,
    "autoMCStats": _read_mc_stats,
    "group": _read_group,
    "edit": read_edit,
    "flatParam": _read_flat_param,
}
