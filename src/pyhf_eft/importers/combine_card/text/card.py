"""The classes that hold the content of a datacard, before any histogram is read."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyhf_eft.importers.combine_card.text.formulas import Formula
from pyhf_eft.importers.combine_card.text.lines import Line, quoted
from pyhf_eft.workspace.names import listing

#: A rate or an observation that stands for the integral of its histogram.
INTEGRAL = -1.0
#: The group of all parameters that ``autoMCStats`` makes.
MC_GROUP = "autoMCStats"
#: The kinds of shape nuisance with a Gaussian constraint. For histograms, a kind with a 2 is the
#: same as without. A kind that ends in ? acts as an lnN on a process without varied templates.
SHAPE_KINDS = [
    shape + end for shape in ("shape", "shape2", "shapeN", "shapeN2") for end in ("", "?")
]
#: The kinds of nuisance whose parameter has no constraint other than its range, from −1 to 1.
FLAT_KINDS = {"lnU", "shapeU"}


def parameter_name(word: str) -> str:
    """The name that Combine gives a parameter, which may not start with a digit."""
    return f"theta{word}" if word[:1].isdigit() else word


@dataclass(frozen=True)
class Nuisance:
    """A nuisance line, such as ``lnN`` or ``shape``, which has one entry for each column."""

    line: Line
    name: str
    kind: str
    #: The N of ``gmN N``, or the relative width of a ``gmM``.
    size: float = 0

    @property
    def is_gaussian(self) -> bool:
        """Whether its parameter has a standard normal constraint."""
        return self.kind in ("lnN", *SHAPE_KINDS)


@dataclass(frozen=True)
class Effect:
    """The entry of a nuisance line for one column. ``down`` is set only for ``down/up``."""

    nuisance: Nuisance
    value: float
    down: float | None = None
    #: The name in its varied histograms, if a ``nuisance edit`` has renamed the nuisance.
    templates: str | None = None
    #: The entries of further lines by which the same parameter acts on the column.
    others: tuple[Effect, ...] = ()

    @property
    def entries(self) -> tuple[Effect, ...]:
        """This entry and the further ones."""
        return (self, *self.others)


@dataclass(frozen=True)
class Parameter:
    """A ``rateParam`` or an ``extArg``; or a ``param``, if it has ``widths``."""

    line: Line
    value: float
    bounds: tuple[float, float] | None
    #: The widths of the Gaussian constraint below and above the value.
    widths: tuple[float, float] | None = None

    @property
    def is_asymmetric(self) -> bool:
        """Whether the constraint has different widths below and above the value."""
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
    #: The product of the ``rate_parameters``, with every formula expanded into its parameters.
    factor: Formula = field(default_factory=Formula)

    def __str__(self) -> str:
        return f"process {self.process!r} in bin {self.channel!r}"


@dataclass
class Card:
    """A datacard. Combine's *bins* are channels here."""

    #: The header lines that messages point to. ``process_line`` has the names of the processes.
    observation_line: Line
    rate_line: Line
    process_line: Line
    kmax_line: Line | None
    observed: dict[str, float]
    columns: list[Column]
    #: The ``shapes`` lines by channel and process; either may be ``*``.
    shapes: dict[tuple[str, str], Line]
    nuisances: dict[str, Nuisance] = field(default_factory=dict)
    #: The number of nuisance lines. It can exceed that of ``nuisances``, since names may repeat.
    nuisance_lines: int = 0
    rate_parameters: dict[str, Parameter] = field(default_factory=dict)
    #: The ``rateParam`` lines that are formulas.
    formulas: dict[str, tuple[Line, Formula]] = field(default_factory=dict)
    constraints: dict[str, Parameter] = field(default_factory=dict)
    mc_stats: dict[str, MCStats] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    #: The lines after ``rate``, in the card's order.
    directives: list[Line] = field(default_factory=list)
    #: For combined cards, the card that each channel came from, and the channel's name there.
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

    @property
    def constants(self) -> list[str]:
        """The names of the constant ``extArg`` lines, which are among the ``formulas``."""
        return [name for name, (line, _) in self.formulas.items() if line.words[1] == "extArg"]

    def origin(self, channel: str) -> Card:
        """The card that a channel came from, which has the channel's ``shapes`` lines."""
        return self.origins[channel][0] if self.origins else self

    def own_name(self, channel: str) -> str:
        """The name of a channel in the card that it came from."""
        return self.origins[channel][1] if self.origins else channel

    def declare(self, nuisance: Nuisance) -> None:
        """Add a nuisance parameter. A name that exists already must have the same constraint."""
        first = self.nuisances.setdefault(nuisance.name, nuisance)
        kinds = {first.kind, nuisance.kind}
        is_same = len(kinds) == 1 and first.size == nuisance.size
        if not (is_same or (first.is_gaussian and nuisance.is_gaussian) or kinds <= FLAT_KINDS):
            place = first.line.seen_from(nuisance.line)
            raise nuisance.line.error(
                f"{quoted(nuisance.name)} is the {first.kind} of {place} too, and one parameter "
                "cannot have two constraints"
            )
