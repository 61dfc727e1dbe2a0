"""Put off building pyhf's dense tables for a large model until pyhf itself needs them.

pyhf holds every modifier for every sample and bin, which for thousands of parameters and bins
takes gigabytes. Our own fits read the sparse spec, and need only the list of parameters.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import pyhf

#: The modifier types whose tables are deferred. Each such modifier has one parameter, and a model
#: may have thousands of them.
_DEFERRED_TYPES = ("histosys", "normsys", "normfactor")
#: pyhf's tables are built with the model if modifiers × samples × bins is at most this, which is 32
#: MB for one table of doubles. A higher limit leaves more models to pyhf's own code, and costs
#: memory and loading time.
_MAX_EAGER_ENTRIES = 4_000_000


def deferred_modifiers(spec: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The builders and appliers that replace pyhf's for this spec; none if it is small."""
    samples = [sample for channel in spec["channels"] for sample in channel["samples"]]
    keys = {
        (m["type"], m["name"])
        for s in samples
        for m in s["modifiers"]
        if m["type"] in _DEFERRED_TYPES
    }
    bins = sum(len(channel["samples"][0]["data"]) for channel in spec["channels"])
    if len(keys) * len({sample["name"] for sample in samples}) * bins <= _MAX_EAGER_ENTRIES:
        return {}
    return {kind: (partial(_Builder, kind), partial(Deferred, kind)) for kind in _DEFERRED_TYPES}


class _Builder:
    """A builder that only records the samples, and lets pyhf's builder describe each parameter."""

    is_shared = True

    def __init__(self, kind: str, config: Any) -> None:
        self._stock = pyhf.modifiers.histfactory_set[kind][0](config)
        self.required_parsets = self._stock.required_parsets
        self._samples: dict[tuple[str, str], Any] = {}

    def append(self, key: str, channel: str, sample: str, thismod: Any, defined_samp: Any) -> None:
        if defined_samp:
            self._samples[channel, sample] = defined_samp
        if thismod and thismod["name"] not in self.required_parsets:
            self._stock.append(key, channel, sample, thismod, defined_samp)

    def finalize(self) -> dict[tuple[str, str], Any]:
        return self._samples


class Deferred:
    """A stand-in for pyhf's applier, which builds the real one when it is first applied."""

    def __init__(self, kind: str, builder_data: Any, **arguments: Any) -> None:
        stock = pyhf.modifiers.histfactory_set[kind][1]
        self.name, self.op_code = stock.name, stock.op_code
        self._samples, self._arguments = builder_data, arguments
        empty = stock(**{**arguments, "modifiers": []}, builder_data={})
        self.interpcode = getattr(empty, "interpcode", None)

    def apply(self, pars: Any) -> Any:
        return self._applier.apply(pars) if self._arguments["modifiers"] else None

    @cached_property
    def _applier(self) -> Any:
        config, (builder, applier) = (
            self._arguments["pdfconfig"],
            pyhf.modifiers.histfactory_set[self.name],
        )
        building = builder(config)
        for channel in config.channels:
            for name in config.samples:
                sample = self._samples.get((channel, name))
                own = {(m["name"], m["type"]): m for m in sample["modifiers"]} if sample else {}
                for key in self._arguments["modifiers"]:
                    building.append(f"{key[1]}/{key[0]}", channel, name, own.get(key), sample)
        with _outside_jax_tracing():
            return applier(**self._arguments, builder_data=building.finalize())


def _outside_jax_tracing() -> AbstractContextManager[Any]:
    """A context in which JAX computes concrete arrays, even while it is tracing a function.

    An applier may first be used within a traced function, and must not keep traced values.
    """
    if pyhf.get_backend()[0].name != "jax":
        return nullcontext()
    import jax

    return jax.ensure_compile_time_eval()
