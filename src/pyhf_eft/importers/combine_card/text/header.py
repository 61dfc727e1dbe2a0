"""Read a datacard up to its ``rate`` line: channels, observations, processes and shapes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.combine_card.text.card import INTEGRAL, Card, Column
from pyhf_eft.importers.combine_card.text.directives import is_directive
from pyhf_eft.importers.combine_card.text.lines import Line, is_number, quoted, warn

#: The most columns in a card or a combination. It is twice what 26 coefficients with all cross
#: terms need for six processes in 43 channels.
MAX_COLUMNS = 200_000

#: How often each keyword may start a line.
_MAX_KEYWORD_LINES = {
    "imax": 1,
    "jmax": 1,
    "kmax": 1,
    "bin": 2,
    "observation": 1,
    "process": 2,
    "rate": 1,
}


def read_header(lines: Sequence[Line]) -> tuple[Card, Sequence[Line]]:
    """The card without its nuisance parameters, and the lines that are left."""
    end = next((i for i, line in enumerate(lines, 1) if line.words[0].lower() == "rate"), None)
    if end is None:
        raise lines[-1].error("the card ends here without a 'rate' line")
    found, shapes = _group_by_keyword(lines[:end])
    (rates,) = found["rate"]
    for keyword, least in (("bin", 1), ("observation", 1), ("process", 2)):
        if len(found[keyword]) < least:
            needed = f"{'two' if least > 1 else 'one'} {keyword!r} line{'s' if least > 1 else ''}"
            raise rates.error(f"a card needs {needed} before 'rate'")
    names, indices = found["process"]
    if all(map(is_number, names.words[1:])) and not all(map(is_number, indices.words[1:])):
        names, indices = indices, names
    columns = _columns(found["bin"][-1], names, indices, rates)
    observed = _observations(found["bin"], found["observation"][0])
    processes = {column.process for column in columns}
    for line in found["imax"]:
        check_count(line, len(observed), "bins")
    for line in found["jmax"]:
        check_count(line, len(processes) - 1, "processes besides the first")
    kmax = next(iter(found["kmax"]), None)
    return Card(found["observation"][0], rates, names, kmax, observed, columns, shapes), lines[end:]


def check_count(line: Line, found: int, what: str) -> None:
    """Check that an ``imax``, ``jmax`` or ``kmax`` line has the number ``found``, or ``*``."""
    keyword, *rest = line.words
    if not rest:
        raise line.error(f"{keyword} needs a number or *")
    if rest[0] != "*" and line.whole(rest[0], keyword) != found:
        raise line.error(f"{keyword} is {rest[0]}, but the number of {what} is {found}")


def _group_by_keyword(
    lines: Sequence[Line],
) -> tuple[dict[str, list[Line]], dict[tuple[str, str], Line]]:
    """The header's lines by keyword, and its ``shapes`` lines by (channel, process)."""
    found: dict[str, list[Line]] = {keyword: [] for keyword in _MAX_KEYWORD_LINES}
    shapes: dict[tuple[str, str], Line] = {}
    for line in lines:
        keyword = line.words[0].lower()
        if keyword == "shapes":
            if len(line.words) < 5 and line.words[3:] != ("FAKE",):
                raise line.error(
                    "write 'shapes PROCESS BIN FILE NOMINAL [VARIED]', or FAKE as FILE"
                )
            first = shapes.setdefault((line.words[2], line.words[1]), line)
            if first is not line:
                raise line.error(f"line {first.position} gives these shapes already")
        elif keyword in found:
            if len(found[keyword]) == _MAX_KEYWORD_LINES[keyword]:
                before = found[keyword][-1].position
                raise line.error(f"one {keyword!r} line too many, after that on line {before}")
            found[keyword].append(line)
        elif is_directive(line):
            raise line.error(f"a {line.words[1]!r} line must come after the 'rate' line")
        elif line.words[:2] != ("Combination", "of"):  # combineCards.py writes this title.
            text = quoted(" ".join(line.words))
            warn(f"{line}: {text} is read as a comment, as in Combine. If it is one, put # first.")
    return found, shapes


def _columns(bins: Line, names: Line, indices: Line, rates: Line) -> list[Column]:
    count = len(bins.words) - 1
    if not 0 < count <= MAX_COLUMNS:
        raise bins.error(f"it has {count} columns; a card may have from 1 to {MAX_COLUMNS:,}")
    for line in (names, indices, rates):
        if len(line.words) - 1 != count:
            raise line.error(
                f"{len(line.words) - 1} entries for the {count} columns of line {bins.position}"
            )
    columns: dict[tuple[str, str], Column] = {}
    is_signal: dict[str, bool] = {}
    for channel, process, index, rate in zip(
        *(line.words[1:] for line in (bins, names, indices, rates)), strict=True
    ):
        signal = indices.whole(index, f"the index of {quoted(process)}") <= 0
        if is_signal.setdefault(process, signal) != signal:
            raise indices.error(f"{quoted(process)} is signal in one bin and background in another")
        value = rates.number(rate, f"the rate of {quoted(process)}")
        column = Column(channel, process, signal, value)
        if columns.setdefault((channel, process), column) is not column:
            raise names.error(f"{column} has two columns")
    return list(columns.values())


def _observations(bins: Sequence[Line], line: Line) -> dict[str, float]:
    """The observation of each channel.

    If the observations have no ``bin`` line of their own, they follow the order in which the
    channels first appear among the columns.
    """
    used = dict.fromkeys(bins[-1].words[1:])
    channels = list(bins[0].words[1:] if len(bins) > 1 else used)
    for channel, count in Counter(channels).items():
        if count > 1:
            raise bins[0].error(f"the bin {quoted(channel)} is listed {count} times")
    if len(line.words) - 1 != len(channels):
        raise line.error(f"{len(line.words) - 1} observations for {len(channels)} bins")
    observed = {}
    for channel, word in zip(channels, line.words[1:], strict=True):
        observed[channel] = line.number(word, f"the observation in {quoted(channel)}")
        if observed[channel] < 0 and observed[channel] != INTEGRAL:
            raise line.error(f"the observation in {quoted(channel)} is negative")
    for channel in used:
        if channel not in observed:
            raise InputError(f"{bins[-1]}: {unknown('bin', channel, observed)}")
    for channel in channels:
        if channel not in used:
            raise bins[0].error(f"the bin {quoted(channel)} has no process")
    return observed
