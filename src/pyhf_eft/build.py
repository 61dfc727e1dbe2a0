"""Give a stock workspace its EFT terms, from the inputs that analysts have.

Each function returns a new workspace and leaves its argument alone. :func:`patch` turns the
change into a JSON Patch, and ``pyhf_eft.save`` writes either.
"""

from pyhf_eft.builders.basis import define, rotate
from pyhf_eft.builders.benchmarks import DerivedTerms, derive
from pyhf_eft.builders.breakdowns import drop_bins
from pyhf_eft.builders.editing import patch
from pyhf_eft.builders.selection import keep
from pyhf_eft.builders.settings import configure
from pyhf_eft.builders.terms import attach, mark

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
