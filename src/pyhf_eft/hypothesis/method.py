"""Which distribution to use for q, and how much to spend on it."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tqdm import tqdm

from pyhf_eft.distributions.sampled import DEFAULT_PRECISION
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.execution.progress import progress_bar

METHODS = ("asymptotic", "corrected", "toys", "wilks")


@dataclass(frozen=True)
class Method:
    """The ``method`` argument with its settings. A plain name stands for the defaults.

    >>> Method("toys", toys=10_000, seed=1, jobs=-1).name
    'toys'
    """

    #: ``asymptotic`` (the paper's), ``corrected`` (with the mean shift), ``toys`` or ``wilks``.
    name: str = "asymptotic"
    _: KW_ONLY
    #: Seeds the toys and the sampled distribution of the general surface.
    seed: int = 0
    #: The standard error to aim for in a sampled p-value near 0.05.
    precision: float = DEFAULT_PRECISION
    #: The number of toys for each tested point.
    toys: int = 2000
    #: Local processes for toys; −1 uses all cores.
    jobs: int = 1
    #: A ``distributed.Client``, or a scheduler's address, to run toys on Dask instead.
    client: Any = None
    #: A file that keeps finished batches of toys, from which a run resumes.
    checkpoint: str | os.PathLike[str] | None = None
    #: Whether long computations show a progress bar on standard error.
    progress: bool = True

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(unknown("method", self.name, METHODS))
        for key, least in (("seed", 0), ("toys", 1), ("jobs", -1)):
            value = getattr(self, key)
            if not isinstance(value, numbers.Integral) or value < least:
                raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
            object.__setattr__(self, key, int(value))
        if not self.jobs:
            raise InputError("jobs must be positive, or -1 for all cores")
        if not 1e-4 <= self.precision <= 0.05:
            raise InputError(f"precision must be between 0.0001 and 0.05, not {self.precision!r}")

    @classmethod
    def of(cls, method: str | Method) -> Method:
        """The method itself, or the default one of that name."""
        return method if isinstance(method, Method) else cls(method)

    def bar(self, description: str, unit: str, total: int | None = None) -> tqdm[Any]:
        """A progress bar that appears only once the work has taken a while."""
        return progress_bar(description, unit, total, self.progress)

    def check_reach(self, size: float) -> None:
        """Refuse a test whose critical value the toys could not locate."""
        if self.name == "toys" and self.toys * size < 5 - 1e-9:
            raise InputError(
                f"{self.toys} toys cannot resolve a p-value of {size:.3g}; "
                f"use at least {5 / size:.0f}"
            )


def confidence_levels(cl: float | Iterable[float], name: str = "confidence level") -> list[float]:
    """One or several levels as a list, each checked to lie strictly between 0 and 1."""
    levels = list(cl) if isinstance(cl, Iterable) and not isinstance(cl, str) else [cl]
    if not levels:
        raise InputError(f"no {name} was given")
    for level in levels:
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise InputError(f"the {name} must lie strictly between 0 and 1, not {level!r}")
    return [float(level) for level in levels]
