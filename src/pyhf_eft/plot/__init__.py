"""One function for each kind of result. Each takes optional axes and returns the axes.

Only colours and line styles are set, so the plots follow whatever matplotlib style is active.
"""

from pyhf_eft.plot.checks import asimov, coverage, test_point, toys
from pyhf_eft.plot.directions import eigenbasis
from pyhf_eft.plot.sets import inspect, interval, limit, region, summary

__all__ = [
    "asimov",
    "coverage",
    "eigenbasis",
    "inspect",
    "interval",
    "limit",
    "region",
    "summary",
    "test_point",
    "toys",
]
