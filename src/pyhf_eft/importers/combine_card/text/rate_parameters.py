"""Read ``rateParam``, ``extArg`` and ``param`` lines, and compute each column's factor."""

from __future__ import annotations

import graphlib
import math

from pyhf_eft.exceptions import unknown
from pyhf_eft.importers.combine_card.text.card import (
    Card,
    Column,
    Effect,
    Nuisance,
    Parameter,
    parameter_name,
)
from pyhf_eft.importers.combine_card.text.formulas import Formula, parameter, parse_formula
from pyhf_eft.importers.combine_card.text.lines import Line, is_number, matches, quoted, warn
from pyhf_eft.importers.combine_card.text.nuisances import MAX_LOG_KAPPA, add_effect
from pyhf_eft.workspace.storage.schema import located


def read_rate_parameter(card: Card, line: Line) -> None:
    """Read a ``rateParam``, a free parameter or a formula, and add it to the columns it scales."""
    if len(line.words) < 5:
        raise line.error("write 'NAME rateParam BIN PROCESS VALUE [LOW,HIGH]'")
    name, _, channel, process, value, *rest = line.words
    columns = _columns(card, line, channel, process)
    if rest and not rest[0].startswith("[") and not is_number(value):
        arguments = [w if is_number(w) else parameter_name(w) for w in "".join(rest).split(",")]
        with located(f"{line}: the formula {quoted(value)}"):
            declare_formula(card, line, parse_formula(value, arguments))
    else:
        own = _read_free_parameter(line, value, rest)
        _warn_of_order(card, own, declare_free(card, name, own), columns)
    for column in columns:
        if name in column.rate_parameters:
            raise line.error(f"{quoted(name)} scales {column} already, and would count twice")
        column.rate_parameters.append(name)


def read_argument(card: Card, line: Line) -> None:
    """Read an ``extArg``, which is a free parameter or a constant that only formulas use."""
    if len(line.words) < 3:
        raise line.error("write 'NAME extArg VALUE [LOW,HIGH]', or [const] for the range")
    name, _, value, *rest = line.words
    # Of several extArg lines with one name, Combine takes the last.
    earlier = card.formulas.get(name, (line,))[0]
    if name in card.rate_parameters:
        earlier = card.rate_parameters[name].line
    if earlier.words[1] == "extArg" and earlier.words != line.words:
        warn(f"{line}: as in Combine, this replaces the {quoted(name)} of line {earlier.position}.")
        card.formulas.pop(name, None)
        card.rate_parameters.pop(name, None)
    if rest == ["[const]"]:
        declare_formula(card, line, Formula(line.number(value, "the value")))
    else:
        declare_free(card, name, _read_free_parameter(line, value, rest))


def read_constraint(card: Card, line: Line) -> None:
    """Read a ``param``, which is a parameter with a Gaussian constraint."""
    if len(line.words) < 4:
        raise line.error("write 'NAME param MEAN SIGMA [LOW,HIGH]'")
    name, _, mean, width, *rest = line.words
    *below, above = (line.number(part, "the width") for part in width.split("/", 1))
    widths = -below[0] if below else above, above
    if min(widths) <= 0:
        raise line.error(f"the width is {quoted(width)}, but must be positive, or -DOWN/+UP")
    constraint = _checked_in_range(
        Parameter(line, line.number(mean, "the mean"), line.range(rest), widths)
    )
    first = card.constraints.setdefault(name, constraint)
    if first is not constraint:
        raise line.error(f"{quoted(name)} has a param on line {first.line.position} already")


def declare_free(card: Card, name: str, own: Parameter) -> Parameter:
    """Add a free parameter, and return its first definition, which overrides later ones."""
    first = card.rate_parameters.setdefault(name, own)
    if own.value != first.value or own.bounds not in (None, first.bounds):
        place = first.line.seen_from(own.line)
        warn(f"{own.line}: {quoted(name)} keeps the value and range of {place}.")
    return first


def declare_formula(card: Card, line: Line, formula: Formula) -> None:
    """Add a formula. The first definition of a name overrides later ones."""
    first, known = card.formulas.setdefault(line.words[0], (line, formula))
    if known != formula:
        warn(f"{line}: {quoted(line.words[0])} keeps the formula of {first.seen_from(line)}.")


def multiply_out(card: Card) -> None:
    """Give each column its ``factor``, once all parameters are known."""
    for name, own in (card.constraints | card.rate_parameters).items():
        if other := card.nuisances.get(name):
            place = other.line.seen_from(own.line)
            raise own.line.error(f"{quoted(name)} is the {other.kind} of {place} too")
    # A param line sets a constant extArg free.
    for name in card.constraints.keys() & card.constants:
        del card.formulas[name]
    meanings = _expanded_formulas(card)
    for column in card.columns:
        for name in column.rate_parameters:
            column.factor *= meanings[name]
        for name, slope in column.factor.slopes.items():
            line = next(card.formulas[n][0] for n in column.rate_parameters if n in card.formulas)
            if abs(slope) > MAX_LOG_KAPPA:
                raise line.error(f"the factor of {column} is too far from 1 to compute with")
            add_effect(column, Effect(Nuisance(line, name, "lnN"), math.exp(slope)))


def _expanded_formulas(card: Card) -> dict[str, Formula]:
    """Each parameter and formula by name, as a formula that refers to no other formula."""
    lines = card.parameters
    meanings = {name: parameter(name) for name in lines}
    needs = {name: formula.names for name, (_, formula) in card.formulas.items()}
    for name, (line, formula) in card.formulas.items():
        if name in lines:
            raise line.error(
                f"{quoted(name)} is the parameter of {lines[name].seen_from(line)} too"
            )
        for other in formula.names:
            if other not in lines and other not in needs:
                raise line.error(unknown("parameter", other, [*lines, *needs]))
    try:
        order = [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        raise card.formulas[error.args[1][0]][0].error("this formula depends on itself") from None
    for name in order:
        line, formula = card.formulas[name]
        with located(str(line)):
            meanings[name] = formula.expanded(meanings.__getitem__)
    factors = dict.fromkeys(name for column in card.columns for name in column.rate_parameters)
    bases = {base for name in factors for base in meanings[name].powers}
    for name in filter(needs.__contains__, factors):
        line = card.formulas[name][0]
        _check_factor(card, line, meanings[name])
        if both := bases.intersection(meanings[name].slopes):
            raise line.error(f"{quoted(min(both))} cannot be both a power and a factor")
    return meanings


def _check_factor(card: Card, line: Line, formula: Formula) -> None:
    """Refuse a formula that a workspace's modifiers cannot express as a factor on a process."""
    numbers = [formula.constant, *formula.powers.values(), *formula.slopes.values()]
    if not (all(map(math.isfinite, numbers)) and formula.constant > 0):
        raise line.error("the numbers of a formula must be finite, and their product positive")
    for name in formula.powers:
        if name in card.nuisances:
            raise line.error(f"{quoted(name)} scatters around 0, so it can only be a power")
    for name in formula.slopes:
        constraint, nuisance = card.constraints.get(name), card.nuisances.get(name)
        is_standard = constraint and (constraint.value, constraint.widths) == (0, (1, 1))
        if not (is_standard or (nuisance and nuisance.is_gaussian)):
            raise line.error(f"the power {quoted(name)} must be an lnN, a shape or a 'param 0 1'")


def _read_free_parameter(line: Line, value: str, rest: list[str]) -> Parameter:
    if ":" in value and not rest:
        name, kind = line.words[:2]
        raise line.error(f"the {kind} {quoted(name)} is in a RooWorkspace, which is not read")
    return _checked_in_range(
        Parameter(line, line.number(value, "the start value"), line.range(rest))
    )


def _checked_in_range(own: Parameter) -> Parameter:
    if own.bounds and not own.bounds[0] <= own.value <= own.bounds[1]:
        raise own.line.error(f"the value {own.value:g} is outside its range")
    return own


def _columns(card: Card, line: Line, channel: str, process: str) -> list[Column]:
    in_channel = [column for column in card.columns if matches(column.channel, channel)]
    if not in_channel:
        raise line.error(unknown("bin", channel, card.observed))
    columns = [column for column in in_channel if matches(column.process, process)]
    if not columns:
        if not any(matches(other, process) for other in card.processes):
            raise line.error(unknown("process", process, card.processes))
        warn(f"{line}: the bin {quoted(channel)} has no {quoted(process)}, so this does nothing.")
    return columns


def _warn_of_order(card: Card, own: Parameter, first: Parameter, columns: list[Column]) -> None:
    """Warn if Combine would lose a rateParam's range by reading a line without one first.

    Combine reads these lines by column, in the order in which the columns are first named.
    """
    leading = (card.rate_parameters.get(name) for c in columns for name in c.rate_parameters[:1])
    is_earlier = any(other and other.line.position < first.line.position for other in leading)
    if first.bounds and not own.bounds and is_earlier:
        warn(
            f"{own.line}: {quoted(own.line.words[0])} keeps the range of line "
            f"{first.line.position}. Combine reads this line first, and gives it none."
        )
