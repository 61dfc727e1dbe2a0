"""Confidence sets and limits with the right coverage for EFT fits in pyhf."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pyhf_eft._version import __version__
from pyhf_eft.exceptions import (
    AsymptoticsError,
    ComputationError,
    EFTError,
    EFTWarning,
    FitError,
    InputError,
    InputWarning,
    ResultWarning,
)

if TYPE_CHECKING:
    from pyhf_eft import build, distributions, importers, plot
    from pyhf_eft.calculator.core import EFTCalculator
    from pyhf_eft.calculator.functions import hypotest, upper_limit
    from pyhf_eft.calculator.registration import register, unregister
    from pyhf_eft.inference.constants import Constants, asimov
    from pyhf_eft.inference.coverages import Coverage, coverage
    from pyhf_eft.inference.inspection import Inspection, inspect
    from pyhf_eft.inference.intervals import Interval, interval
    from pyhf_eft.inference.limits import Limit, limit
    from pyhf_eft.inference.method import Method
    from pyhf_eft.inference.points import PointTest, test_point
    from pyhf_eft.inference.regions import Region, region
    from pyhf_eft.workspace.files import save
    from pyhf_eft.workspace.gaussian import GaussianMeasurement
    from pyhf_eft.workspace.histfactory import PatchSet, Workspace
    from pyhf_eft.workspace.loading import load

# Importing pyhf takes a second, so names load on first use and `--help` answers at once.
_MODULES = ("build", "distributions", "importers", "plot")
_HOMES = {
    "calculator.core": ("EFTCalculator",),
    "calculator.functions": ("hypotest", "upper_limit"),
    "calculator.registration": ("register", "unregister"),
    "inference.constants": ("Constants", "asimov"),
    "inference.coverages": ("Coverage", "coverage"),
    "inference.inspection": ("Inspection", "inspect"),
    "inference.intervals": ("Interval", "interval"),
    "inference.limits": ("Limit", "limit"),
    "inference.method": ("Method",),
    "inference.points": ("PointTest", "test_point"),
    "inference.regions": ("Region", "region"),
    "workspace.files": ("save",),
    "workspace.gaussian": ("GaussianMeasurement",),
    "workspace.histfactory": ("PatchSet", "Workspace"),
    "workspace.loading": ("load",),
}

__all__ = [
    "AsymptoticsError",
    "ComputationError",
    "Constants",
    "Coverage",
    "EFTCalculator",
    "EFTError",
    "EFTWarning",
    "FitError",
    "GaussianMeasurement",
    "InputError",
    "InputWarning",
    "Inspection",
    "Interval",
    "Limit",
    "Method",
    "PatchSet",
    "PointTest",
    "Region",
    "ResultWarning",
    "Workspace",
    "__version__",
    "asimov",
    "build",
    "coverage",
    "distributions",
    "hypotest",
    "importers",
    "inspect",
    "interval",
    "limit",
    "load",
    "plot",
    "region",
    "register",
    "save",
    "test_point",
    "unregister",
    "upper_limit",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
