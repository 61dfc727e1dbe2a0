import os

import pyhf
import pytest

import pyhf_eft

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("COLUMNS", None)  # tables and messages would be folded to it


@pytest.fixture(autouse=True)
def _stock_pyhf():
    """Every test leaves pyhf as it found it."""
    yield
    pyhf_eft.unregister()
    if pyhf.tensorlib.name != "numpy" or pyhf.optimizer.name != "scipy":
        pyhf.set_backend("numpy", "scipy")


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    if request.param == "jax":
        pytest.importorskip("jax")
    pyhf.set_backend(request.param)
    return request.param
