"""Give a stock workspace its EFT terms, from the inputs that analysts have.

Each function returns a new workspace and leaves its argument alone. :func:`patch` turns the
change into a JSON Patch, and ``pyhf_eft.save`` writes either.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyhf_eft.builders.basis import define, rotate
from pyhf_eft.builders.benchmarks import DerivedTerms, derive
from pyhf_eft.builders.breakdowns import drop_bins
from pyhf_eft.builders.editing import patch
from pyhf_eft.builders.selection import keep
from pyhf_eft.builders.settings import require_nuisances, with_settings
from pyhf_eft.builders.terms import attach, mark
from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.storage import files

__all__ = [
    "DerivedTerms",
    "attach",
    "configure",
    "define",
    "derive",
    "drop_bins",
    "keep",
    "mark",
    "patch",
    "rotate",
]


def configure(
    workspace: files.Source,
    *,
    poi: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    split_staterror: bool = False,
    stat_only: bool = False,
    at_nominal: bool = False,
) -> Workspace | GaussianMeasurement:
    """Set the POI, fix parameters and state bounds, in every measurement.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        poi: The new parameter of interest.
        fix: The value at which to hold the parameters that each name or shell-style pattern
            fits; None for their nominal value. A name counts before a pattern. A parameter with
            several bins, such as a ``staterror``, is held in all of them.
        bounds: ``(low, high)`` for each of these parameters; an end may be infinite. The bounds
            of a coefficient are physical, and shape the distribution of the test statistic.
        split_staterror: Whether each template that shares a ``staterror`` with samples of another
            monomial gets its own, with the template's name appended.
        stat_only: Whether to hold every constrained parameter, Monte Carlo errors included, at its
            value in the global fit to the observed data. That fit frees the POI, or all
            coefficients if there is none. Free normalisations stay free.
        at_nominal: Whether ``stat_only`` holds them at their nominal values instead.

    Returns:
        The changed copy. It records ``fix`` and ``stat_only`` as changes, which its results list.

    Example:
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"cW": 0.3}}
        >>> configure(spec, bounds={"cW": (0, 5)})["parameters"]
        [{'name': 'cW', 'bounds': [[0.0, 5.0]]}]
    """
    if at_nominal and not stat_only:
        raise InputError("--at-nominal needs --stat-only")
    changed = with_settings(
        workspace,
        poi=poi,
        fix=fix,
        bounds=bounds,
        split_staterror=split_staterror,
        nominal_only=at_nominal,
    )
    if at_nominal or not stat_only:
        return changed
    # The import is here so that edits which need no fit do not load the fitting code.
    from pyhf_eft.analyses.common.held import fixed_at_best_fit

    return fixed_at_best_fit(require_nuisances(changed))
