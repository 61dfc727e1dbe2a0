"""Put off building pyhf's dense tables for a large model until pyhf itself needs them.

pyhf holds every modifier for every sample name and bin. That takes gigabytes for thousands of
parameters and bins, and grows with the cube of the number of channels if each has its own samples.
Our own fits read the sparse spec, and need only the list of parameters.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import pyhf
from pyhf.tensor.common import _tensorviewer_from_sizes

from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.modifiers import RELATIVE_TYPES, all_modifiers, all_samples

#: pyhf's tables are built with the model if they have at most this many entries, which is 32 MB for
#: one table of doubles. A higher limit leaves more models to pyhf's own code, and costs memory and
#: loading time.
_MAX_EAGER_ENTRIES = 4_000_000


def is_large(spec: Mapping[str, Any]) -> bool:
    """Whether pyhf's tables, or its walk through all their rows, would cost too much."""
    keys = {(m["type"], m["name"]) for m in all_modifiers(spec)}
    terms = {text for m in all_modifiers(spec) if m["type"] in RELATIVE_TYPES for text in m["data"]}
    layers = 1 + len(terms) + sum(kind not in COMBINE_SET for kind, _ in keys)
    names, channels = len({sample["name"] for sample in all_samples(spec)}), spec["channels"]
    bins = sum(len(channel["samples"][0]["data"]) for channel in channels)
    return names * max(layers * bins, len(keys) * len(channels)) > _MAX_EAGER_ENTRIES


def set_up_deferred(
    model: Any,
    spec: Mapping[str, Any],
    modifier_set: Mapping[str, Any],
    batch_size: int | None,
    **options: Any,
) -> None:
    """Do the work of ``pyhf.Model.__init__``, but leave the tables to a ``DeferredMainModel``."""
    model.spec, model.batch_size = copy.deepcopy(spec), batch_size
    build = partial(
        pyhf.Model, model.spec, modifier_set, batch_size, validate=False, poi_name=None, **options
    )
    model.schema, model.version = options.pop("schema", "model.json"), options.pop("version", None)
    clips = options.pop("clip_sample_data", None), options.pop("clip_bin_data", None)
    model._config = config = pyhf.pdf._ModelConfig(model.spec, **options)
    required = pyhf.pdf._finalize_parameters_specs(
        model.spec.get("parameters", []), _required_parameters(model.spec, config, modifier_set)
    )
    if not required:
        raise pyhf.exceptions.InvalidModel("No parameters specified for the Model.")
    parameters, *auxiliary = pyhf.pdf._create_parameters_from_spec(required)
    config.set_parameters(parameters)
    config.set_auxinfo(*auxiliary)
    model.main_model = DeferredMainModel(config, build, *clips)
    model.constraint_model = pyhf.pdf._ConstraintModel(config=config, batch_size=batch_size)
    sizes = [config.nmaindata] + [config.nauxdata] * model.constraint_model.has_pdf()
    model.fullpdf_tv = _tensorviewer_from_sizes(sizes, ["main", "aux"], batch_size)


def _required_parameters(
    spec: Mapping[str, Any], config: Any, modifier_set: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """What pyhf's builders require of each parameter, in pyhf's order.

    The builders see only the modifiers that a sample has.
    """
    builders = {kind: builder(config) for kind, (builder, _) in modifier_set.items()}
    samples = {(c["name"], s["name"]): s for c in spec["channels"] for s in c["samples"]}
    users: dict[tuple[str, str], dict[tuple[str, str], Any]] = {}
    for place, sample in sorted(samples.items()):
        if len(sample["data"]) != (bins := config.channel_nbins[place[0]]):
            raise pyhf.exceptions.InvalidModel(
                f"expected {bins} size sample data but got {len(sample['data'])}"
            )
        own = {(m["name"], m["type"]): m for m in sample["modifiers"]}
        for (name, kind), modifier in sorted(own.items()):
            if kind not in builders:
                raise pyhf.exceptions.InvalidModifier(f"{kind} not among {list(builders)}")
            if (name, kind) in users and not builders[kind].is_shared:
                raise pyhf.exceptions.InvalidModel(f"several samples have the {kind} {name!r}")
            users.setdefault((name, kind), {})[place] = modifier
            if kind != "staterror":
                builders[kind].append(f"{kind}/{name}", *place, modifier, sample)
    # A staterror's widths come from all of its samples in all of its channels.
    for name in (name for name, kind in config.modifiers if kind == "staterror"):
        modifiers = users[name, "staterror"]
        channels, names = (sorted(set(column)) for column in zip(*modifiers, strict=True))
        for place in ((channel, sample_name) for channel in channels for sample_name in names):
            found = modifiers.get(place), samples.get(place)
            builders["staterror"].append(f"staterror/{name}", *place, *found)
    required: dict[str, list[Any]] = {}
    for builder in builders.values():
        builder.finalize()
        for name, needs in builder.required_parsets.items():
            required.setdefault(name, []).extend(needs)
    return required


class DeferredMainModel:
    """A stand-in for pyhf's ``main_model``, which builds the real one when that is first needed."""

    def __init__(
        self,
        config: Any,
        build: Callable[[], Any],
        clip_sample_data: float | None,
        clip_bin_data: float | None,
    ) -> None:
        self.config, self._build = config, build
        self.clip_sample_data, self.clip_bin_data = clip_sample_data, clip_bin_data
        #: For each interpolated type, pyhf's applier without modifiers, which knows the code.
        self.empty_appliers = {
            kind: pyhf.modifiers.histfactory_set[kind][1](
                [], config, {}, **config.modifier_settings.get(kind, {})
            )
            for kind in ("histosys", "normsys")
        }

    def has_pdf(self) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        # Copying and pickling look for special methods, also on an instance that is still empty.
        if name.startswith("__") or name in ("_build", "_built"):
            raise AttributeError(name)
        return getattr(self._built, name)

    @cached_property
    def _built(self) -> Any:
        with _outside_jax_tracing():
            return self._build().main_model


def _outside_jax_tracing() -> AbstractContextManager[Any]:
    """A context in which JAX computes concrete arrays, even while it is tracing a function.

    The tables may first be used within a traced function, and must not keep traced values.
    """
    if pyhf.get_backend()[0].name != "jax":
        return nullcontext()
    import jax

    return jax.ensure_compile_time_eval()
