"""The overview of a model, and its table."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.tables import Table


@dataclass(frozen=True)
class CoefficientSummary:
    """One coefficient, with all others at 0."""

    name: str
    #: Every monomial that contains the coefficient.
    terms: tuple[str, ...]
    #: The samples that depend on the coefficient, each as "channel/sample".
    samples: tuple[str, ...]
    bounds: tuple[float, float]
    #: The case, such as "quadratic", with the values of ``Constants.kind``.
    kind: str
    #: Roughly the expected 95% range: where the prediction is 1.96σ from the SM's.
    sensitivity: tuple[float, float]
    #: The largest term at each end of ``sensitivity``: "linear", "square", "higher" or "none".
    dominant: tuple[str, str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Inspection(Result):
    """A model at a glance. It never looks at the observations.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        bins: The number of bins.
        parameters: The number of parameters, with the coefficients.
        coefficients: For each: its ``name``, ``kind``, ``terms``, ``samples`` and ``bounds``, its
            rough expected 95% range ``sensitivity``, and the ``dominant`` term at each end.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.inspect(model)
        >>> result.bins, result.coefficients[0].dominant
        (1, ('square', 'square'))
    """

    _type = "inspect"

    bins: int
    parameters: int
    coefficients: tuple[CoefficientSummary, ...]

    def _table(self) -> Table:
        def first_names(names: list[str]) -> str:
            return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")

        rows = [
            [
                one.name,
                one.kind,
                tables.pieces([one.sensitivity], 10 * tables.resolution(one.sensitivity)),
                " / ".join(dict.fromkeys(one.dominant)),
                str(len(one.terms)),
                first_names(list(dict.fromkeys(name.rpartition("/")[2] for name in one.samples)))
                or "-",
            ]
            for one in self.coefficients
        ]
        header = [
            "coefficient",
            "case",
            "expected 95% (rough)",
            "dominant term",
            "terms",
            "samples",
        ]
        title = f"Bins: {self.bins}, parameters: {self.parameters}, coefficients: {len(rows)}"
        if self.changes:
            title += f" ({'; '.join(self.changes)})"
        return Table(title, header, rows, self.warnings)
