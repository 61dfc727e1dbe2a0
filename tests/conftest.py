import os

import pyhf
import pytest

import pyhf_eft

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("COLUMNS", None)  # tables and messages would be folded to it


@pytest.fixture(autouse=True)
def _stock_pyhf(monkeypatch):
    """Every test leaves pyhf as it found it.

    A change of back end makes pyhf convert every model in memory, which for the cached published
    ones takes half a minute. So only the models that a test builds itself follow such a change.
    """
    monkeypatch.setitem(vars(pyhf.events)["__events"], "tensorlib_changed", pyhf.events.Callables())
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
