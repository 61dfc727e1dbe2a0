"""Convert the files of other tools."""

from pyhf_eft.importers.combine_card import combine
from pyhf_eft.importers.from_eft2obs import eft2obs, eft2obs_terms
from pyhf_eft.importers.from_smefit import smefit

__all__ = ["combine", "eft2obs", "eft2obs_terms", "smefit"]
