"""The options that every analysis takes, in Python and on the command line."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyhf_eft.builders.editing import as_names
from pyhf_eft.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments that every analysis takes. They leave the caller's model unchanged.

    Args:
        name: What legends and tables call the result.
        blind: Whether SM Asimov data replace the observations; ``data`` may then be None.
        keep: The only coefficients to keep.
        linear: Whether to keep only the linear terms.
        fix: A dict from names or patterns to the value at which to hold those parameters, or to
            None for their nominal values. A name or a list of names also means nominal values.
        stat_only: Whether to hold every constrained parameter at its value in the global fit.
        at_nominal: Whether ``stat_only`` holds them at their nominal values instead.
        at_best_fit: Whether ``fix`` uses the global fit in place of nominal values.
        drop_bins: Patterns of the bins to leave out.
        floor: The least total yield of a bin.
        lumi_scale: Project a blind result to this many times the luminosity.
    """

    name: str | None = None
    blind: bool = False
    keep: str | Sequence[str] = ()
    linear: bool = False
    fix: Mapping[str, float | None] | str | Sequence[str] = ()
    stat_only: bool = False
    at_nominal: bool = False
    at_best_fit: bool = False
    drop_bins: str | Sequence[str] = ()
    floor: float | None = None
    lumi_scale: float | None = None

    def __post_init__(self) -> None:
        floor = 0.0 if self.floor is None else self.floor
        if not isinstance(floor, numbers.Real) or not 0 <= floor < math.inf:
            raise InputError(f"--floor must be a finite yield of at least 0, not {self.floor!r}")
        if self.at_best_fit and not (self.stat_only or None in self.fixes.values()):
            raise InputError("--at-best-fit needs --stat-only, or a --fix without a value")
        if self.at_nominal and (self.at_best_fit or not self.stat_only):
            raise InputError("--at-nominal needs --stat-only, and contradicts --at-best-fit")
        if self.lumi_scale is not None and not self.blind:
            raise InputError("--lumi-scale needs --blind, since no data exist at that luminosity")

    @property
    def fixes(self) -> dict[str, float | None]:
        """The value for each pattern of ``fix``."""
        return (
            dict(self.fix) if isinstance(self.fix, Mapping) else dict.fromkeys(as_names(self.fix))
        )
