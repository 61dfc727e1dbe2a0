"""Put off the import of ``scipy.stats``, which takes a quarter of a short command's time.

pyhf's NumPy back end imports ``norm`` and ``poisson`` from it, but few commands ever use them.
Only the command does this, since it owns its process; ``import pyhf_eft`` changes no import.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

_MODULE = "scipy.stats"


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


def import_pyhf() -> None:
    """Import pyhf, with a stand-in for ``scipy.stats`` during that import alone."""
    if _MODULE in sys.modules:
        return
    sys.modules[_MODULE] = _StandIn(_MODULE)
    try:
        importlib.import_module("pyhf")
    finally:
        del sys.modules[_MODULE]
