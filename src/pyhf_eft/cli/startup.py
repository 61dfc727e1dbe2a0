"""Shorten the start of a command, by putting off imports and garbage collection.

Importing pyhf loads many modules that few commands need, and those would take a third of a short
command's time. Each of them is therefore imported only when it is first used.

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

from pyhf_eft.workspace.storage.documents import collection_paused

#: The modules that SciPy imports as a whole, for which Python's lazy loader suffices.
_LAZY_MODULES = ("numpy.f2py", "numpy.testing", "scipy.spatial")
#: The modules from which pyhf or SciPy import single names. That would set off the lazy loader, so
#: each name gets a stand-in.
_STAND_IN_MODULES = ("scipy.fft", "scipy.stats")


class _Deferred:
    """Stands for one name of a module, which it imports when it is first used."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def _real(self) -> Any:
        return getattr(importlib.import_module(self._module), self._name)

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._real(), attribute)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._real()(*arguments, **options)


class _StandIn(types.ModuleType):
    """Takes the place of a module, and gives a ``_Deferred`` for each public name."""

    def __getattr__(self, name: str) -> _Deferred:
        if name.startswith("_"):
            raise AttributeError(name)
        return _Deferred(self.__name__, name)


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
    """Import pyhf, with the stand-ins in place during that import alone."""
    if "pyhf" in sys.modules:
        return
    for name in _LAZY_MODULES:
        _import_lazily(name)
    stand_ins = {name: _StandIn(name) for name in _STAND_IN_MODULES if name not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        with kept_to_the_end():
            importlib.import_module("pyhf")
    finally:
        for name in stand_ins:
            del sys.modules[name]


@contextmanager
def kept_to_the_end() -> Iterator[None]:
    """Hide all objects made so far and within the block from the garbage collector.

    The libraries and the workspace last as long as the command, and the collector would walk
    through their hundreds of thousands of objects several times for nothing.
    """
    click.get_current_context().call_on_close(gc.unfreeze)
    with collection_paused():
        yield
        gc.freeze()
