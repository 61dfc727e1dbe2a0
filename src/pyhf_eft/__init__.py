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
    from pyhf_eft import build, distributions, export, importers, plot
    from pyhf_eft.analyses.asimov import asimov
    from pyhf_eft.analyses.coverage import coverage
    from pyhf_eft.analyses.eigenbasis import eigenbasis
    from pyhf_eft.analyses.fit import fit
    from pyhf_eft.analyses.impacts import impacts
    from pyhf_eft.analyses.inspect import inspect
    from pyhf_eft.analyses.interval import interval
    from pyhf_eft.analyses.limit import limit
    from pyhf_eft.analyses.point_test import test_point
    from pyhf_eft.analyses.region import region
    from pyhf_eft.calculator.core import EFTCalculator
    from pyhf_eft.calculator.functions import hypotest, upper_limit
    from pyhf_eft.calculator.registration import register, unregister
    from pyhf_eft.hypothesis.method import Method
    from pyhf_eft.results.kinds.constants import Constants
    from pyhf_eft.results.kinds.coverage import Coverage
    from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
    from pyhf_eft.results.kinds.global_fit import GlobalFit
    from pyhf_eft.results.kinds.impacts import Impacts
    from pyhf_eft.results.kinds.inspection import Inspection
    from pyhf_eft.results.kinds.interval import Interval, Intervals
    from pyhf_eft.results.kinds.limit import Limit
    from pyhf_eft.results.kinds.point_test import PointTest
    from pyhf_eft.results.kinds.region import Region
    from pyhf_eft.results.saved import load_result
    from pyhf_eft.workspace.examples import example
    from pyhf_eft.workspace.gaussian import GaussianMeasurement
    from pyhf_eft.workspace.histfactory import PatchSet, Workspace
    from pyhf_eft.workspace.loading import load
    from pyhf_eft.workspace.storage.files import save

# Importing pyhf takes a second, so names load on first use and `--help` answers at once.
_LAZY_SUBMODULES = ("build", "distributions", "export", "importers", "plot")
_LAZY_NAMES_BY_MODULE = {
    "analyses.asimov": ("asimov",),
    "analyses.coverage": ("coverage",),
    "analyses.eigenbasis": ("eigenbasis",),
    "analyses.fit": ("fit",),
    "analyses.impacts": ("impacts",),
    "analyses.inspect": ("inspect",),
    "analyses.interval": ("interval",),
    "analyses.limit": ("limit",),
    "analyses.point_test": ("test_point",),
    "analyses.region": ("region",),
    "calculator.core": ("EFTCalculator",),
    "calculator.functions": ("hypotest", "upper_limit"),
    "calculator.registration": ("register", "unregister"),
    "hypothesis.method": ("Method",),
    "results.kinds.constants": ("Constants",),
    "results.kinds.coverage": ("Coverage",),
    "results.kinds.eigenbasis": ("Eigenbasis",),
    "results.kinds.global_fit": ("GlobalFit",),
    "results.kinds.impacts": ("Impacts",),
    "results.kinds.inspection": ("Inspection",),
    "results.kinds.interval": ("Interval", "Intervals"),
    "results.kinds.limit": ("Limit",),
    "results.kinds.point_test": ("PointTest",),
    "results.kinds.region": ("Region",),
    "results.saved": ("load_result",),
    "workspace.examples": ("example",),
    "workspace.storage.files": ("save",),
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
    "Eigenbasis",
    "FitError",
    "GaussianMeasurement",
    "GlobalFit",
    "Impacts",
    "InputError",
    "InputWarning",
    "Inspection",
    "Interval",
    "Intervals",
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
    "eigenbasis",
    "example",
    "export",
    "fit",
    "hypotest",
    "impacts",
    "importers",
    "inspect",
    "interval",
    "limit",
    "load",
    "load_result",
    "plot",
    "region",
    "register",
    "save",
    "test_point",
    "unregister",
    "upper_limit",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY_SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _LAZY_NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
