"""What a datacard says, before any histogram is read."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyhf_eft.importers.combine_card.formulas import Formula
from pyhf_eft.importers.combine_card.lines import Line, quoted
from pyhf_eft.workspace.names import listing

#: A rate or an observation that stands for the integral of its histogram.
INTEGRAL = -1.0
#: The group of all parameters that ``autoMCStats`` makes.
MC_GROUP = "autoMCStats"
#: For histograms, the names with a 2 are the same. With a ?, one without templates is an lnN.
SHAPES = [shape + end for shape in ("shape", "shape2", "shapeN", "shapeN2") for end in ("", "?")]
#: These have no constraint but their range, from −1 to 1.
RANK_TOLERANCE = {"lnU", "shapeU"}


@dataclass(frozen=True)
class Nuisance:
    """A line with one entry for each column."""

    line: Line
    name: str
    kind: str
    #: The N of ``gmN N``, or the relative width of a ``gmM``.
    size: float = 0

    @property
    def is_gaussian(self) -> bool:
        """Whether its parameter has a standard normal constraint."""
        return self.kind in ("lnN", *SHAPES)


@dataclass(frozen=True)
class Effect:
    """An entry of such a line. Only ``down/up`` has a ``down``."""

    nuisance: Nuisance
    value: float
    down: float | None = None
    #: What its histograms are named after, if a ``nuisance edit`` has given it another name.
    templates: str | None = None


@dataclass(frozen=True)
class Parameter:
    """A ``rateParam`` or an ``extArg``, or with ``widths`` a ``param``."""

    line: Line
    value: float
    bounds: tuple[float, float] | None
    #: Below and above the value.
    widths: tuple[float, float] | None = None

    @property
    def is_lopsided(self) -> bool:
        """Whether it has two different widths."""
        return self.widths is not None and self.widths[0] != self.widths[1]


@dataclass(frozen=True)
class MCStats:
    """The settings of an ``autoMCStats`` line."""

    line: Line
    threshold: float
    include_signal: bool
    #: With 1 a shape variation changes the yield as a log-normal, and with 2 as the morph does.
    hist_mode: int


@dataclass
class Column:
    """One process in one channel."""

    channel: str
    process: str
    is_signal: bool
    rate: float
    effects: dict[str, Effect] = field(default_factory=dict)
    rate_parameters: list[str] = field(default_factory=list)
    #: The product of those, in terms of parameters that are no formulas.
    factor: Formula = field(default_factory=Formula)

    def __str__(self) -> str:
        return f"process {self.process!r} in bin {self.channel!r}"


@dataclass
class Card:
    """A datacard. Combine's *bins* are channels here."""

    #: The lines ``observation`` and ``rate``, the one that names the processes, and ``kmax``.
    observation_line: Line
    rate_line: Line
    process_line: Line
    kmax_line: Line | None
    observed: dict[str, float]
    columns: list[Column]
    #: The ``shapes`` lines by channel and process; either may be ``*``.
    shapes: dict[tuple[str, str], Line]
    nuisances: dict[str, Nuisance] = field(default_factory=dict)
    #: The number of such lines, since a name may be on several.
    nuisance_lines: int = 0
    rate_parameters: dict[str, Parameter] = field(default_factory=dict)
    #: The ``rateParam`` lines that are formulas.
    formulas: dict[str, tuple[Line, Formula]] = field(default_factory=dict)
    constraints: dict[str, Parameter] = field(default_factory=dict)
    mc_stats: dict[str, MCStats] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    #: The ``nuisance edit`` lines that name no bin, and so act on all cards of a combination.
    global_edits: list[Line] = field(default_factory=list)
    #: In a combination: the card that each channel came from, and its name there.
    origins: dict[str, tuple[Card, str]] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Line]:
        """The line that defines each parameter."""
        others = {name: p.line for name, p in (self.constraints | self.rate_parameters).items()}
        return {name: nuisance.line for name, nuisance in self.nuisances.items()} | others

    @property
    def processes(self) -> list[str]:
        """The names of the processes, each once, in the order of the columns."""
        return list(dict.fromkeys(column.process for column in self.columns))

    @property
    def source(self) -> str:
        """What messages call the card, or the cards of a combination."""
        cards = [card for card, _ in self.origins.values()] or [self]
        return listing(dict.fromkeys(card.rate_line.source for card in cards))

    def origin(self, channel: str) -> Card:
        """The card whose header has this channel, and so its ``shapes`` lines."""
        return self.origins[channel][0] if self.origins else self

    def own_name(self, channel: str) -> str:
        """What that card calls the channel."""
        return self.origins[channel][1] if self.origins else channel

    def declare(self, nuisance: Nuisance) -> None:
        """Add a parameter, unless it is there already with the same constraint."""
        first = self.nuisances.setdefault(nuisance.name, nuisance)
        kinds = {first.kind, nuisance.kind}
        is_same = len(kinds) == 1 and first.size == nuisance.size
        if not (is_same or (first.is_gaussian and nuisance.is_gaussian) or kinds <= RANK_TOLERANCE):
            place = first.line.seen_from(nuisance.line)
            raise nuisance.line.error(
                f"{quoted(nuisance.name)} is the {first.kind} of {place} too, and one parameter "
                "cannot have two constraints"
            )
