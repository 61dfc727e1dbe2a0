"""The public names. ``__init__.py`` loads each when it is first used."""

from . import (
    build as build,
    distributions as distributions,
    export as export,
    importers as importers,
    plot as plot,
)
from ._version import __version__ as __version__
from .analyses.asimov import asimov as asimov
from .analyses.common.options import Options as Options
from .analyses.coverage import coverage as coverage
from .analyses.eigenbasis import eigenbasis as eigenbasis
from .analyses.fit import fit as fit
from .analyses.impacts import impacts as impacts
from .analyses.inspect import inspect as inspect
from .analyses.interval import interval as interval
from .analyses.limit import limit as limit
from .analyses.point_test import test_point as test_point
from .analyses.region import region as region
from .calculator.core import EFTCalculator as EFTCalculator
from .calculator.functions import hypotest as hypotest, upper_limit as upper_limit
from .calculator.registration import register as register, unregister as unregister
from .exceptions import (
    AsymptoticsError as AsymptoticsError,
    ComputationError as ComputationError,
    EFTError as EFTError,
    EFTWarning as EFTWarning,
    FitError as FitError,
    InputError as InputError,
    InputWarning as InputWarning,
    ResultWarning as ResultWarning,
)
from .hypothesis.method import Method as Method
from .results.kinds.constants import Constants as Constants
from .results.kinds.coverage import Coverage as Coverage
from .results.kinds.eigenbasis import Eigenbasis as Eigenbasis
from .results.kinds.global_fit import GlobalFit as GlobalFit
from .results.kinds.impacts import Impacts as Impacts
from .results.kinds.inspection import Inspection as Inspection
from .results.kinds.interval import Interval as Interval, Intervals as Intervals
from .results.kinds.limit import Limit as Limit
from .results.kinds.point_test import PointTest as PointTest
from .results.kinds.region import Region as Region
from .results.saved import load_result as load_result
from .workspace.examples import example as example
from .workspace.gaussian import GaussianMeasurement as GaussianMeasurement
from .workspace.histfactory import PatchSet as PatchSet, Workspace as Workspace
from .workspace.loading import load as load
from .workspace.storage.files import save as save
