"""The argument ``method``: which distribution to use for q, and how much work to spend on it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Set
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

from tqdm import tqdm

from pyhf_eft.distributions.empirical import MIN_TOYS_IN_TAIL
from pyhf_eft.distributions.sampled import DEFAULT_PRECISION
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.calibrations import ASYMPTOTIC, CORRECTED, PLAIN_TOYS, WILKS, Calibration

#: The calibration of each method. ``auto`` starts with its own, and may then choose another.
_CALIBRATIONS = {one.name: one for one in (ASYMPTOTIC, CORRECTED, PLAIN_TOYS, WILKS)}
_CALIBRATIONS["auto"] = ASYMPTOTIC
#: The fields that say where and how work runs, with their values for a task on a worker. Results
#: may depend on any other field.
_EXECUTION: dict[str, Any] = {"jobs": 1, "client": None, "checkpoint": None, "progress": False}


@dataclass(frozen=True)
class Method:
    """The ``method`` argument with its settings. A plain name stands for the defaults.

    Args:
        name: Where the distribution of q comes from. ``"auto"``, the default, takes the first of
            the next three whose assumptions hold, and weights its toys so that they reach far
            tails. ``"asymptotic"`` is the paper's (§3 to §5), extended to any terms.
            ``"corrected"`` adds the shift of the mean that non-linear nuisance parameters cause.
            ``"toys"`` always fits toys of the full likelihood, which for a single test are plain
            ones. ``"wilks"`` is χ², for comparison.
        seed: Seeds the toys, the sampled distribution of the general surface, and the search for
            the global minimum. The same seed gives the same result, wherever the work runs.
        precision: The standard error to aim for in a p-value near 0.05, where the asymptotic
            distribution has to be sampled.
        toys: The number of toys for each tested point. ``"auto"`` aims for the precision of this
            many plain toys, usually with fewer fits.
        jobs: Local processes for long work; −1 uses all cores.
        client: A ``distributed.Client``, or a scheduler's address, to run it on Dask instead.
        checkpoint: A file that keeps finished work, from which the same call resumes.
        progress: Whether long work reports on standard error: a progress bar, and a provisional
            result before slow toys.

    Example:
        >>> Method("toys", toys=10_000, seed=1, jobs=-1).name
        'toys'
    """

    name: str = "auto"
    _: KW_ONLY
    seed: int = 0
    precision: float = DEFAULT_PRECISION
    toys: int = 2000
    jobs: int = 1
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.name not in _CALIBRATIONS:
            raise InputError(unknown("method", self.name, sorted(_CALIBRATIONS)))
        for key, least in (("seed", 0), ("toys", 1), ("jobs", -1)):
            value = getattr(self, key)
            if not isinstance(value, numbers.Real) or value % 1 or value < least:
                raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
            object.__setattr__(self, key, math.floor(value))
        if not self.jobs:
            raise InputError("jobs must be positive, or -1 for all cores")
        if not isinstance(self.precision, numbers.Real) or not 1e-4 <= self.precision <= 0.05:
            raise InputError(f"precision must be between 0.0001 and 0.05, not {self.precision!r}")

    @classmethod
    def of(cls, method: str | Method) -> Method:
        """The method itself, or the default one of that name."""
        return method if isinstance(method, Method) else cls(method)

    def bar(self, description: str, unit: str, total: int | None = None) -> tqdm[Any]:
        """A progress bar for a loop of your own, which follows ``progress``."""
        return tqdm(desc=description, unit=unit, total=total, disable=not self.progress, delay=1)

    def check_reach(self, size: float) -> None:
        """Refuse a test of this size if the toys could not locate its critical value."""
        if self.calibration.has_toys and self.toys * size < MIN_TOYS_IN_TAIL - 1e-9:
            raise InputError(
                f"{self.toys} toys cannot resolve a p-value of {size:.3g}; "
                f"use at least {MIN_TOYS_IN_TAIL / size:.0f}"
            )

    @property
    def calibration(self) -> Calibration:
        """Where the distribution of q comes from, or for ``auto`` the first that is tried."""
        return _CALIBRATIONS[self.name]

    @property
    def is_auto(self) -> bool:
        """Whether the program chooses the calibration."""
        return self.name == "auto"


def settings_of(method: Method) -> dict[str, Any]:
    """The fields on which a result can depend, for the key of a checkpoint."""
    return {f.name: getattr(method, f.name) for f in fields(method) if f.name not in _EXECUTION}


def for_a_task(method: Method, **changes: Any) -> Method:
    """The method for work that is itself a task, and so runs silently in one process."""
    return replace(method, **_EXECUTION, **changes)


def runner_for(method: Method, problem: Problem) -> Runner:
    """The runner of a problem's long work."""

    def identity() -> tuple[str, int]:
        return problem.model_digest, method.seed

    return Runner(method.jobs, method.client, method.checkpoint, identity, method.progress)


def confidence_levels(cl: float | Iterable[float], name: str = "confidence level") -> list[float]:
    """One or several levels as a list, each checked to lie strictly between 0 and 1."""
    levels = list(cl) if isinstance(cl, Iterable) and not isinstance(cl, str) else [cl]
    if not levels:
        raise InputError(f"no {name} was given")
    for level in levels:
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise InputError(f"the {name} must lie strictly between 0 and 1, not {level!r}")
    return list(map(float, sorted(levels) if isinstance(cl, Set) else levels))
