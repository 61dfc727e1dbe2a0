"""The second part of a datacard: nuisance parameters, and the lines that act on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from pyhf_eft.exceptions import unknown
from pyhf_eft.importers.combine_card.card import Card, Column, Effect, MCStats, Nuisance, Parameter
from pyhf_eft.importers.combine_card.lines import Line, is_dashes, is_number, quoted, warn

#: For histograms, the names with a 2 are the same. With a ?, one without templates is an lnN.
_SHAPES = [shape + end for shape in ("shape", "shape2", "shapeN", "shapeN2") for end in ("", "?")]
#: These have the same constraint, so one name may be on lines of several of them.
_GAUSSIAN = {"lnN", *_SHAPES}
_REFUSED = {
    **dict.fromkeys(("gmM", "trG", "unif", "dFD", "dFD2"), "use lnN, lnU or gmN"),
    **dict.fromkeys(("shapeL", "shapeL2", "shapeU"), "use shape or shapeN"),
    "discrete": "it chooses between parametric shapes",
    "extArg": "only a formula or a parametric shape can use it",
    "constr": "formulas are not evaluated",
}


def is_directive(line: Line) -> bool:
    """Whether a line belongs to this part of a card."""
    return len(line.words) > 1 and (line.words[1] in _READERS or line.words[1] in _REFUSED)


def read_directives(card: Card, lines: Sequence[Line]) -> None:
    """Add what these lines say to the card."""
    for line in lines:
        if len(line.words) < 2:
            raise line.error(f"{quoted(line.words[0])} has no type; put # before a comment")
        name, kind = line.words[:2]
        if kind in _REFUSED:
            raise line.error(f"{kind!r} cannot be expressed: {_REFUSED[kind]}")
        if name in ("shapes", "bin", "observation", "process", "rate") and kind not in _READERS:
            raise line.error(f"a {name!r} line cannot follow the 'rate' line")
        if kind not in _READERS:
            raise line.error(unknown("type", kind[:60], _READERS))
        if name.endswith("[nofloat]"):
            raise line.error("[nofloat] cannot be expressed; remove it, or freeze the parameter")
    # Lines that name parameters come last, since Combine allows them anywhere.
    for line in sorted(lines, key=lambda line: line.words[1] in ("group", "edit", "flatParam")):
        _READERS[line.words[1]](card, line)
    for name, parameter in (card.constraints | card.rate_parameters).items():
        if name in card.nuisances:
            other = card.nuisances[name]
            raise parameter.line.error(
                f"{quoted(name)} is the {other.kind} of line {other.line.position} too"
            )


def _nuisance(card: Card, line: Line) -> None:
    name, kind, *words = line.words
    count = 0
    if kind == "gmN" and words:
        count = line.whole(words.pop(0), "the number of events of a gmN")
        if count < 0:
            raise line.error("the number of events of a gmN is negative")
    nuisance, size = Nuisance(line, name, kind, count), len(card.columns)
    first = card.nuisances.setdefault(name, nuisance)
    card.nuisance_lines += 1
    if (first.kind, first.count) != (kind, count) and not {first.kind, kind} <= _GAUSSIAN:
        raise line.error(
            f"{quoted(name)} is the {first.kind} of line {first.line.position} too, and one "
            "parameter cannot have two constraints"
        )
    # Text may follow without a #, but one more entry means that the columns have slipped.
    if len(words) < size or (len(words) > size and _is_entry(words[size])):
        hint = "; put # before a comment" if len(words) > size else ""
        raise line.error(f"{quoted(name)} has {len(words)} entries for {size} columns{hint}")
    for column, word in zip(card.columns, words, strict=False):
        if word == "-" or is_dashes(word):
            continue
        what = f"the entry of {column}"
        values = [line.number(part, what) for part in word.split("/", 1)]
        if len(values) == 2 and kind not in ("lnN", "lnU") and not kind.endswith("?"):
            raise line.error(f"{what} is {quoted(word)}, but only lnN and lnU take down/up")
        if values == [0]:
            continue
        if min(values) <= 0:
            raise line.error(f"{what} is {quoted(word)}, but must be positive")
        effect = Effect(nuisance, *reversed(values))
        column.effects.append(effect if first is nuisance else _joined(column, effect))


def _joined(column: Column, effect: Effect) -> Effect:
    """The effect of a name's later line, which takes the place of an earlier one on this column."""
    nuisance = effect.nuisance
    earlier = next((one for one in column.effects if one.nuisance.name == nuisance.name), None)
    if earlier is None:
        return effect
    if not {earlier.nuisance.kind, nuisance.kind} <= {"lnN", "lnU"}:
        raise nuisance.line.error(
            f"{quoted(nuisance.name)} acts on {column} on line {earlier.nuisance.line.position} "
            "too, and only lnN and lnU can act twice"
        )
    column.effects.remove(earlier)
    # The logarithm of the factor is linear in those of the two κ, so they simply multiply.
    down = (earlier.down or 1 / earlier.value) * (effect.down or 1 / effect.value)
    return Effect(
        nuisance, earlier.value * effect.value, down if earlier.down or effect.down else None
    )


def _is_entry(word: str) -> bool:
    return is_dashes(word) or all(map(is_number, word.split("/")))


def _rate_parameter(card: Card, line: Line) -> None:
    if len(line.words) < 5:
        raise line.error("write 'NAME rateParam BIN PROCESS VALUE [LOW,HIGH]'")
    name, _, channel, process, value, *rest = line.words
    if ":" in value and not rest:
        raise line.error(f"the rateParam {quoted(name)} is in a RooWorkspace, which is not read")
    if rest and not rest[0].startswith("[") and not is_number(value):
        raise line.error(
            f"the rateParam {quoted(name)} is a formula, which cannot be expressed; for a product, "
            "give the process one rateParam for each factor"
        )
    parameter = Parameter(line, line.number(value, "the start value"), line.range(rest))
    _check_within(parameter)
    first = card.rate_parameters.setdefault(name, parameter)
    if parameter.value != first.value or parameter.bounds not in (None, first.bounds):
        warn(f"{line}: {quoted(name)} keeps the value and range of line {first.line.position}.")
    in_channel = [column for column in card.columns if _matches(column.channel, channel)]
    if not in_channel:
        raise line.error(unknown("bin", channel, card.observed))
    columns = [column for column in in_channel if _matches(column.process, process)]
    if not columns:
        processes = dict.fromkeys(column.process for column in card.columns)
        if not any(_matches(other, process) for other in processes):
            raise line.error(unknown("process", process, processes))
        warn(f"{line}: the bin {quoted(channel)} has no {quoted(process)}, so this does nothing.")
    starts = (card.rate_parameters[other].line for c in columns for other in c.rate_parameters[:1])
    if (
        first.bounds
        and not parameter.bounds
        and any(s.position < first.line.position for s in starts)
    ):
        warn(
            f"{line}: {quoted(name)} keeps the range of line {first.line.position}. Combine reads "
            "this line first, and gives it none."
        )
    for column in columns:
        if name in column.rate_parameters:
            raise line.error(f"{quoted(name)} scales {column} already, and would count twice")
        column.rate_parameters.append(name)


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or ("*" in pattern and fnmatchcase(name, pattern))


def _constraint(card: Card, line: Line) -> None:
    if len(line.words) < 4:
        raise line.error("write 'NAME param MEAN SIGMA [LOW,HIGH]'")
    name, _, mean, width, *rest = line.words
    widths = [line.number(part, "the width") for part in width.split("/", 1)]
    if len(widths) == 2 and widths[0] != -widths[1]:
        raise line.error("a param with two different widths cannot be expressed; use an lnN")
    if widths[-1] <= 0:
        raise line.error(f"the width is {quoted(width)}, but must be positive")
    parameter = Parameter(line, line.number(mean, "the mean"), line.range(rest), widths[-1])
    _check_within(parameter)
    first = card.constraints.setdefault(name, parameter)
    if first is not parameter:
        raise line.error(f"{quoted(name)} has a param on line {first.line.position} already")


def _check_within(parameter: Parameter) -> None:
    if parameter.bounds and not parameter.bounds[0] <= parameter.value <= parameter.bounds[1]:
        raise parameter.line.error(f"the value {parameter.value:g} is outside its range")


def _mc_stats(card: Card, line: Line) -> None:
    pattern, _, *words = line.words
    if not 1 <= len(words) <= 3:
        raise line.error("write 'BIN autoMCStats THRESHOLD [INCLUDE-SIGNAL [HIST-MODE]]'")
    include_signal = line.whole(words[1], "include-signal") if len(words) > 1 else 0
    mode = line.whole(words[2], "hist-mode") if len(words) > 2 else 1
    if mode not in (1, 2):
        raise line.error(f"hist-mode is {mode}, but must be 1 or 2")
    settings = MCStats(line, line.number(words[0], "the threshold"), include_signal != 0, mode == 1)
    channels = [channel for channel in card.observed if _matches(channel, pattern)]
    if not channels:
        raise line.error(unknown("bin", pattern, card.observed))
    card.mc_stats.update(dict.fromkeys(channels, settings))


def _group(card: Card, line: Line) -> None:
    name, _, *words = line.words
    if len(words) < 2 or words[0] not in ("=", "+="):
        raise line.error("write 'NAME group = PARAMETER ...', or += to add to a group")
    if (words[0] == "+=") != (name in card.groups):
        cause = "exists already; add to it with +=" if name in card.groups else "needs = first"
        raise line.error(f"the group {quoted(name)} {cause}")
    known = card.parameters
    for member in words[1:]:
        if member not in known:
            raise line.error(unknown("parameter", member, known))
    card.groups.setdefault(name, []).extend(words[1:])


def _edit(card: Card, line: Line) -> None:
    words, known = line.words[2:], card.parameters
    if words[:1] != ("freeze",):
        raise line.error("of 'nuisance edit', only 'freeze' is read; make the change in the card")
    if len(words) < 2 or words[2:] not in ((), ("ifexists",)):
        raise line.error("write 'nuisance edit freeze NAME [ifexists]'")
    if words[1] in known:
        card.frozen.add(words[1])
        if known[words[1]].position > line.position:
            warn(f"{line}: {quoted(words[1])} is frozen, but Combine does not know it yet here.")
    elif set(words[1]) & set(".*+?|[](){}^$\\"):
        raise line.error("regular expressions are not evaluated; freeze each name, or a group")
    elif not words[2:]:
        raise line.error(unknown("parameter", words[1], known))


def _flat(card: Card, line: Line) -> None:
    """A rateParam is flat anyway."""
    if line.words[0] not in card.rate_parameters:
        raise line.error(
            f"{quoted(line.words[0])} is no rateParam, so it belongs to a parametric shape, "
            "which cannot be expressed"
        )


_READERS: dict[str, Callable[[Card, Line], None]] = {
    **dict.fromkeys(("lnN", "lnU", "gmN", *_SHAPES), _nuisance),
    "rateParam": _rate_parameter,
    "param": _constraint,
    "autoMCStats": _mc_stats,
    "group": _group,
    "edit": _edit,
    "flatParam": _flat,
}
