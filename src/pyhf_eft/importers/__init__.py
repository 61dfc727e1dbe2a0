"""Convert the files of Combine, EFT2Obs, HEPData and SMEFiT to workspaces and measurements."""

from pyhf_eft.importers.combine_card import combine
from pyhf_eft.importers.from_eft2obs import eft2obs, eft2obs_terms
from pyhf_eft.importers.from_hepdata.measurement import hepdata
from pyhf_eft.importers.from_runcard import smefit_runcard
from pyhf_eft.importers.from_smefit import smefit
from pyhf_eft.importers.from_stxs import stxs

__all__ = ["combine", "eft2obs", "eft2obs_terms", "hepdata", "smefit", "smefit_runcard", "stxs"]
