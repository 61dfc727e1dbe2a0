"""Project a workspace to another luminosity."""

from __future__ import annotations

import math
import numbers

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.pyhf_model.modifiers import all_samples
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record

#: The modifier types whose data are errors in events.
_ERROR_TYPES = ("staterror", "shapesys", "binerror")
#: The modifier types whose data are varied yields.
_VARIED_YIELD_TYPES = ("histosys", "morph")


def scale_luminosity(loaded: Workspace | GaussianMeasurement, factor: float) -> Workspace:
    """Multiply all yields and observations by a factor, and keep every relative error.

    The relative Monte Carlo errors stay the same too. So do the errors from a control sample that
    enters only as a constraint, such as a ``shapesys``. A control region that is a channel is
    scaled like any other channel.
    """
    if not isinstance(loaded, Workspace):
        raise InputError(
            "a Gaussian measurement has one covariance, so the part of it that shrinks with more "
            "luminosity is not known; write a measurement with the projected errors"
        )
    if not isinstance(factor, numbers.Real) or not 0 < factor < math.inf:
        raise InputError(f"the scale of the luminosity must be a positive number, not {factor!r}")
    spec = files.read(loaded)
    for holder in (*all_samples(spec), *spec["observations"]):
        holder["data"] = np.multiply(holder["data"], factor)
        for modifier in holder.get("modifiers", ()):
            if modifier["type"] in _ERROR_TYPES:
                modifier["data"] = np.multiply(modifier["data"], factor)
            elif modifier["type"] in _VARIED_YIELD_TYPES:
                for side in ("hi_data", "lo_data"):
                    modifier["data"][side] = np.multiply(modifier["data"][side], factor)
    record(spec, f"luminosity × {factor:.6g}")
    return loaded.edited(spec)
