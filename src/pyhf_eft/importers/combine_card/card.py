"""What a datacard says, before any histogram is read."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyhf_eft.importers.combine_card.lines import Line

#: A rate or an observation that stands for the integral of its histogram.
INTEGRAL = -1.0
#: The group of all parameters that ``autoMCStats`` makes.
MC_GROUP = "autoMCStats"


@dataclass(frozen=True)
class Nuisance:
    """A line with one entry for each column."""

    line: Line
    name: str
    kind: str
    #: The N of ``gmN N``.
    count: int = 0


@dataclass(frozen=True)
class Effect:
    """An entry of such a line. Only ``down/up`` has a ``down``."""

    nuisance: Nuisance
    value: float
    down: float | None = None


@dataclass(frozen=True)
class Parameter:
    """A ``rateParam``, or with a ``sigma`` a ``param``."""

    line: Line
    value: float
    bounds: tuple[float, float] | None
    sigma: float | None = None


@dataclass(frozen=True)
class MCStats:
    """The settings of an ``autoMCStats`` line."""

    line: Line
    threshold: float
    include_signal: bool
    #: Whether a shape variation changes the yield as a log-normal, which is hist-mode 1.
    splits_norm: bool


@dataclass
class Column:
    """One process in one channel."""

    channel: str
    process: str
    is_signal: bool
    rate: float
    effects: list[Effect] = field(default_factory=list)
    rate_parameters: list[str] = field(default_factory=list)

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
    constraints: dict[str, Parameter] = field(default_factory=dict)
    mc_stats: dict[str, MCStats] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)

    @property
    def parameters(self) -> dict[str, Line]:
        """The line that defines each parameter."""
        others = {name: p.line for name, p in (self.constraints | self.rate_parameters).items()}
        return {name: nuisance.line for name, nuisance in self.nuisances.items()} | others
