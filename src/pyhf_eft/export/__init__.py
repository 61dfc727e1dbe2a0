"""Tables for a paper, from results or the files that ``--json`` wrote."""

from pyhf_eft.export.to_csv import csv
from pyhf_eft.export.to_hepdata import hepdata
from pyhf_eft.export.to_latex import latex

__all__ = ["csv", "hepdata", "latex"]
