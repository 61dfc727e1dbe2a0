"""The overview of a model, and its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import High, Low, Result, counted
from pyhf_eft.results.sheet import (
    LATEX,
    Name,
    Set,
    Sheet,
)


@dataclass(frozen=True)
class CoefficientSummary:
    """One coefficient, with all others at 0."""

    name: str
    #: Every monomial that contains the coefficient.
    terms: tuple[str, ...]
    #: The samples that depend on the coefficient, each as "channel/sample".
    samples: tuple[str, ...]
    bounds: tuple[Low, High]
    #: The case, such as "quadratic", with the values of ``Constants.kind``.
    kind: str
    #: Roughly the expected 95% range: where the prediction is 1.96σ from the SM's.
    sensitivity: tuple[Low, High]
    #: The largest term at each end of ``sensitivity``: "linear", "square", "higher" or "none".
    dominant: tuple[str, str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Inspection(Result):
    """A model at a glance. It never looks at the observations.

    Attributes:
        bins: The number of bins.
        parameters: The number of parameters, with the coefficients.
        coefficients: For each: its ``name``, ``kind``, ``terms``, ``samples`` and ``bounds``, its
            rough expected 95% range ``sensitivity``, and the ``dominant`` term at each end.
    """

    _type = "inspect"

    bins: int
    parameters: int
    coefficients: tuple[CoefficientSummary, ...]

    def _sheets(self, form: str) -> Iterator[Sheet]:
        rows = [
            {
                "coefficient": Name(one.name),
                "case": one.kind,
                "range": Set([one.sensitivity], 10 * tables.resolution(one.sensitivity)),
                "dominant term": " / ".join(dict.fromkeys(one.dominant)),
                "terms": len(one.terms),
                "samples": None if form == LATEX else _first_samples(one.samples),
            }
            for one in self.coefficients
        ]
        # Its notes say what may go wrong, which is what the user has asked for.
        size = (
            f"The model has {counted(self.bins, 'bin', 'bins')} and {self.parameters} parameters."
        )
        text, caption = "The rough expected 95% ranges.", " ".join([size, *self.notes])
        yield Sheet("Sensitivity", text, ["coefficient"], rows, caption=caption)


def _first_samples(samples: tuple[str, ...]) -> str | None:
    names = list(dict.fromkeys(name.rpartition("/")[2] for name in samples))
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "") or None
