"""Give a stock workspace its EFT terms, from the inputs that analysts have.

Each function returns a new workspace and leaves its argument alone. :func:`patch` turns the
change into a JSON Patch, and ``pyhf_eft.save`` writes either.
"""

from pyhf_eft.build.benchmarks import DerivedTerms, derive
from pyhf_eft.build.editing import patch
from pyhf_eft.build.selection import keep
from pyhf_eft.build.settings import configure
from pyhf_eft.build.terms import attach, mark

__all__ = ["DerivedTerms", "attach", "configure", "derive", "keep", "mark", "patch"]
