"""Shorten the start of a command, by putting off imports and garbage collection.

Imports that few commands need would take a third of a short command's time. pyhf's NumPy back end
imports ``norm`` and ``poisson`` from ``scipy.stats``. SciPy in turn asks for every name in NumPy,
which loads NumPy's tools for tests and for Fortran.

Only the command does this, since it owns its process; ``import pyhf_eft`` changes no import.
"""

from __future__ import annotations

import gc
import importlib.util
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

_MODULE = "scipy.stats"
_NUMPY_TOOLS = ("numpy.f2py", "numpy.testing")


class _Deferred:
    """Stands for one name of ``scipy.stats``, which it imports when it is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _real(self) -> Any:
        return getattr(importlib.import_module(_MODULE), self._name)

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._real(), attribute)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._real()(*arguments, **options)


class _StandIn(types.ModuleType):
    """A module in place of ``scipy.stats`` that gives a ``_Deferred`` for each public name."""

    def __getattr__(self, name: str) -> _Deferred:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Deferred(name)


def _import_lazily(name: str) -> None:
    """Register a submodule whose code runs only when one of its names is first used."""
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)


def import_pyhf() -> None:
    """Import pyhf, with a stand-in for ``scipy.stats`` during that import alone."""
    if _MODULE in sys.modules:
        return
    for name in _NUMPY_TOOLS:
        _import_lazily(name)
    sys.modules[_MODULE] = _StandIn(_MODULE)
    try:
        importlib.import_module("pyhf")
    finally:
        del sys.modules[_MODULE]


@contextmanager
def kept_to_the_end() -> Iterator[None]:
    """Hide all objects made so far and within the block from the garbage collector.

    The libraries and the workspace last as long as the command, and the collector would walk
    through their hundreds of thousands of objects several times for nothing.
    """
    from pyhf_eft.workspace.storage.documents import collection_paused

    click.get_current_context().call_on_close(gc.unfreeze)
    with collection_paused():
        yield
        gc.freeze()
