"""The argument ``method``: which distribution to use for q, and how much work to spend on it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

from tqdm import tqdm

from pyhf_eft.distributions.empirical import MIN_TOYS_IN_TAIL
from pyhf_eft.distributions.sampled import DEFAULT_PRECISION
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.problem import Problem

METHODS = ("asymptotic", "auto", "corrected", "toys", "wilks")
#: A p-value from n plain toys has the variance p(1 − p)/n. This is the numerator at p = 0.05, where
#: ``precision`` is defined.
_VARIANCE_AT_LEVEL = 0.05 * 0.95
#: The fields that say where and how work runs, with their values for a task on a worker. Results
#: may depend on any other field.
_EXECUTION: dict[str, Any] = {"jobs": 1, "client": None, "checkpoint": None, "progress": False}


class _Default(float):
    """Marks the default precision, to tell it from the same value given by the caller."""


@dataclass(frozen=True)
class Method:
    """The ``method`` argument with its settings. A plain name stands for the defaults.

    Args:
        name: Where the distribution of q comes from. ``"auto"``, the default, takes the first of
            the next three whose assumptions hold, and weights its toys so that they reach far
            tails. ``"asymptotic"`` is the paper's (§3 to §5), extended to any terms.
            ``"corrected"`` adds the shift of the mean that non-linear nuisance parameters cause.
            ``"toys"`` fits plain toys of the full likelihood. ``"wilks"`` is χ², for comparison.
        seed: Seeds the toys, the sampled distribution of the general surface, and the search for
            the global minimum. The same seed gives the same result, wherever the work runs.
        precision: The standard error to aim for in a sampled p-value near 0.05. If it is given,
            ``"auto"`` aims for it with toys too.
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
    precision: float = _Default(DEFAULT_PRECISION)
    toys: int = 2000
    jobs: int = 1
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = True
    #: For ``auto``: the number of plain toys whose error it aims for.
    _aim: float | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(unknown("method", self.name, METHODS))
        for key, least in (("seed", 0), ("toys", 1), ("jobs", -1)):
            value = getattr(self, key)
            if not isinstance(value, numbers.Real) or value % 1 or value < least:
                raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
            object.__setattr__(self, key, math.floor(value))
        if not self.jobs:
            raise InputError("jobs must be positive, or -1 for all cores")
        if not 1e-4 <= self.precision <= 0.05:
            raise InputError(f"precision must be between 0.0001 and 0.05, not {self.precision!r}")
        object.__setattr__(self, "_aim", self._plain_toys if self.name == "auto" else None)

    @classmethod
    def of(cls, method: str | Method) -> Method:
        """The method itself, or the default one of that name."""
        return method if isinstance(method, Method) else cls(method)

    def bar(self, description: str, unit: str, total: int | None = None) -> tqdm[Any]:
        """A progress bar for a loop of your own, which follows ``progress``."""
        return tqdm(desc=description, unit=unit, total=total, disable=not self.progress, delay=1)

    def check_reach(self, size: float) -> None:
        """Refuse a test of this size if the toys could not locate its critical value."""
        if self.name == "toys" and self.toys * size < MIN_TOYS_IN_TAIL - 1e-9:
            raise InputError(
                f"{self.toys} toys cannot resolve a p-value of {size:.3g}; "
                f"use at least {MIN_TOYS_IN_TAIL / size:.0f}"
            )

    @property
    def _plain_toys(self) -> float:
        """The number of toys whose error ``auto`` aims for."""
        if isinstance(self.precision, _Default):
            return self.toys
        return max(
            _VARIANCE_AT_LEVEL / self.precision**2, self.toys if self.toys > Method.toys else 0
        )

    @property
    def _settings(self) -> dict[str, Any]:
        """The fields on which a result can depend, for the key of a checkpoint.

        A new field is included unless it is listed in ``_EXECUTION``.
        """
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _EXECUTION}

    def _for_a_task(self) -> Method:
        """Return the method for work that is itself a task, and so runs silently in one process."""
        return replace(self, **_EXECUTION)

    def _runner(self, problem: Problem) -> Runner:
        def identity() -> tuple[str, int]:
            return problem.model_digest, self.seed

        return Runner(self.jobs, self.client, self.checkpoint, identity, self.progress)


def confidence_levels(cl: float | Iterable[float], name: str = "confidence level") -> list[float]:
    """One or several levels as a list, each checked to lie strictly between 0 and 1."""
    levels = list(cl) if isinstance(cl, Iterable) and not isinstance(cl, str) else [cl]
    if not levels:
        raise InputError(f"no {name} was given")
    for level in levels:
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise InputError(f"the {name} must lie strictly between 0 and 1, not {level!r}")
    return [float(level) for level in levels]
