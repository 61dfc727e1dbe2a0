"""Plots of results: one function for each kind, which takes optional axes and returns the axes.

``save`` picks the function and writes the file. Only colours and line styles are set, so the
plots follow whatever matplotlib style is active, and they leave room for mplhep's header.
"""

from pyhf_eft.plot.bars import inspect, summary
from pyhf_eft.plot.checks import asimov, coverage, test_point, toys
from pyhf_eft.plot.comparisons import against, reach
from pyhf_eft.plot.diagnostics import fit, impacts
from pyhf_eft.plot.directions import eigenbasis
from pyhf_eft.plot.figures import save
from pyhf_eft.plot.sets import interval, limit, region

__all__ = [
    "against",
    "asimov",
    "coverage",
    "eigenbasis",
    "fit",
    "impacts",
    "inspect",
    "interval",
    "limit",
    "reach",
    "region",
    "save",
    "summary",
    "test_point",
    "toys",
]
