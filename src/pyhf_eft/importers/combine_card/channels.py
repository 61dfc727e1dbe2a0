"""Build the channels and observations of the workspace from a card and its histograms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.histograms.shapes import Shapes
from pyhf_eft.importers.combine_card.mc_errors import add_mc_errors
from pyhf_eft.importers.combine_card.models.physics import Physics, Scale
from pyhf_eft.importers.combine_card.processes import Modifier, Process, modifier, read_process
from pyhf_eft.importers.combine_card.text.card import INTEGRAL, Card, Column
from pyhf_eft.importers.combine_card.text.lines import quoted, warn
from pyhf_eft.importers.combine_card.text.script import differs
from pyhf_eft.polynomial import Array, format_monomial
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.names import listing, unused
from pyhf_eft.workspace.storage.documents import collection_paused

Spec = dict[str, Any]

#: The relative difference that Combine allows between an observation and its histogram's integral.
_OBSERVED_TOLERANCE = 0.005
#: The largest integral that Combine allows for the histogram of an observation of 0.
_MAX_EMPTY_INTEGRAL = 0.01


@collection_paused()
def read_channels(card: Card, shapes: Shapes, physics: Physics) -> tuple[list[Spec], list[Spec]]:
    """The workspace's ``channels`` and ``observations``."""
    columns: dict[str, list[Column]] = {name: [] for name in card.observed}
    for column in card.columns:
        columns[column.channel].append(column)
    channels, observations, taken = [], [], {*card.parameters, *physics.bounds}
    empty, with_negative_bins, unexpected_events, without_histograms = [], [], [], []
    lines = (line for one, _ in card.origins.values() for line in one.nuisances.values())
    shape_names = {line.name for line in lines if line.kind.startswith("shape")}
    for name, own in columns.items():
        origin = card.origin(name)
        observed, has_shapes = _observed(card, name, shapes)
        processes = []
        for column in own:
            if process := read_process(card, column, shapes):
                _check_shared_shapes(column, shape_names, shapes)
                _check_bins(origin, process, len(observed), has_shapes)
                processes.append(process)
            elif column.rate:
                empty.append(f"{name}/{column.process}")
        if not processes:
            raise origin.rate_line.error(f"no process has events in bin {quoted(name)}")
        if name in card.mc_stats and not has_shapes:
            without_histograms.append(name)
        elif name in card.mc_stats and card.mc_stats[name].threshold >= 0:
            add_mc_errors(processes, card.mc_stats[name], physics, taken)
        names = {process.column.process for process in processes}
        samples = [s for p in processes for s in _samples(card, p, physics.scale(p.column), names)]
        channels.append({"name": name, "samples": samples})
        observations.append({"name": name, "data": observed})
        with_negative_bins += [
            f"{name}/{process.column.process}" for process in processes if process.has_negative_bin
        ]
        is_filled = np.any([process.nominal > 0 for process in processes], axis=0)
        unexpected_events += [f"{name}[{i}]" for i in np.flatnonzero((observed > 0) & ~is_filled)]
    for found, what in (
        (empty, "these histograms are empty, so their processes are left out"),
        (with_negative_bins, "negative bins count as 0, as in Combine, in"),
        (
            unexpected_events,
            "fits may fail without --floor 1e-9, which is what Combine does, because events are "
            "observed but none expected in",
        ),
        (without_histograms, "autoMCStats does nothing in the bins without histograms"),
    ):
        if found:
            LOG.info(f"{card.source}: {what}: {listing(found)}.")
    return channels, observations


def _observed(card: Card, channel: str, shapes: Shapes) -> tuple[Array, bool]:
    """The counts of a channel, and whether they are a histogram."""
    stated, line = card.observed[channel], card.origin(channel).observation_line
    histogram = shapes.nominal(channel, "data_obs")
    if histogram is None:
        if stated == INTEGRAL:
            raise line.error(f"the observation in {quoted(channel)} is -1, but it has no histogram")
        return np.array([stated]), False
    if histogram.values.min() < 0:
        raise histogram.line.error(f"{quoted(histogram.name)} has a negative count")
    total = histogram.values.sum()
    allowed = _OBSERVED_TOLERANCE * stated if stated else _MAX_EMPTY_INTEGRAL
    if stated != INTEGRAL and abs(total - stated) > allowed:
        raise line.error(
            f"the observation in {quoted(channel)} is {stated:g}, but {quoted(histogram.name)} has "
            f"the integral {total:g}; -1 stands for the integral"
        )
    return histogram.values, True


def _check_shared_shapes(column: Column, shape_names: set[str], shapes: Shapes) -> None:
    """Refuse an lnN that has varied histograms, if it is a shape in another card."""
    for name in shape_names.intersection(column.effects):
        nuisance = column.effects[name].nuisance
        is_open = nuisance.kind == "lnN" and not column.effects[name].templates
        if is_open and not isinstance(shapes.varied(column.channel, column.process, name)[0], str):
            raise differs(
                nuisance.line,
                f"makes {quoted(name)} a 'shape?', as it is a shape in another card, and {column} "
                "has its histograms",
            )


def _check_bins(card: Card, process: Process, bins: int, has_shapes: bool) -> None:
    if (process.errors is not None) != has_shapes:
        raise card.process_line.error(f"of {process.column} and its data, only one has a histogram")
    if len(process.nominal) != bins:
        raise card.process_line.error(
            f"the histogram of {process.column} has {len(process.nominal)} bins, "
            f"but that of the data has {bins}"
        )


def _samples(card: Card, process: Process, scale: Scale, names: set[str]) -> list[Spec]:
    """The sample of a process, and a second one if it needs an offset or unscaled shifts.

    ``names`` holds the sample names that are taken in the channel, and gets any new one.
    """
    name = process.column.process
    if scale.by_bin is None:
        morphs = [_transformed_morph(morph, scale.sign, 0.0) for morph in process.morphs]
        modifiers = [*scale.modifiers, *process.factors, *morphs, *process.mc_errors]
        samples = [_sample(name, scale.sign * process.nominal, modifiers)]
        return samples + ([_offset_sample(process, scale.offset, names)] if scale.offset else [])
    at_sm, eft = _interference_scaling(card, process, scale)
    # Combine adds linear morphs and Gaussian errors after it has scaled the nominal histogram.
    log_morphs = [_transformed_morph(m, at_sm, 0.0) for m in process.morphs if m["data"].get("log")]
    for morph in log_morphs:
        del morph["data"]["normalise"]
    if log_morphs:
        warn(
            f"{scale.source}: {process.column} has a shapeN. Combine then restores its unscaled "
            "integral, so that the scaling changes only its shape. Here it changes the yield too."
        )
    added = [
        _transformed_morph(m, 1.0, process.nominal)
        for m in process.morphs
        if not m["data"].get("log")
    ]
    added += [m for m in process.mc_errors if m["type"] == "binerror"]
    common = [*process.factors, *(m for m in process.mc_errors if m["type"] == "bincount")]
    samples = [
        _sample(name, at_sm * np.maximum(process.nominal, 0.0), [*eft, *common, *log_morphs])
    ]
    if added:
        shifts = unused(f"{name}_shifts", names)
        names.add(shifts)
        samples.append(_sample(shifts, np.zeros(len(at_sm)), [*common, *added]))
    return samples


def _offset_sample(process: Process, weight: float, names: set[str]) -> Spec:
    """A sample that is ``weight`` times the process, and shares all its nuisance parameters."""
    name = unused(f"{process.column.process}_offset", names)
    names.add(name)
    morphs = [_transformed_morph(morph, weight, 0.0) for morph in process.morphs]
    errors = [
        m | {"data": weight * m["data"] + 0.0} if m["type"] == "binerror" else m
        for m in process.mc_errors
    ]
    return _sample(name, weight * process.nominal, [*process.factors, *morphs, *errors])


def _interference_scaling(
    card: Card, process: Process, scale: Scale
) -> tuple[Array, list[Modifier]]:
    """An InterferenceModel's factor at the SM, and its ``eftscale``."""
    terms, column = dict(scale.by_bin or {}), process.column
    at_sm = terms.pop(())
    if process.errors is None or column.channel not in card.mc_stats:
        raise InputError(
            f"{scale.source}: as in Combine, {column} can be scaled only if it has a histogram and "
            f"the card has an autoMCStats line; '{column.channel} autoMCStats -1' adds no errors"
        )
    if len(at_sm) != len(process.nominal):
        raise InputError(
            f"{scale.source}: it has {len(at_sm)} bins, but {column} has {len(process.nominal)}"
        )
    changes = np.any([values != 0 for values in terms.values()], axis=0)
    is_lost = (process.nominal > 0) & ((at_sm < 0) | (changes & (at_sm == 0)))
    if is_lost.any():
        raise InputError(
            f"{scale.source}: with all coefficients at 0, the scaling of bin {is_lost.argmax()} is "
            f"{at_sm[is_lost.argmax()]:g}, but must be positive; the SM needs a constant, as cSM[1]"
        )
    divisor = np.where(at_sm > 0, at_sm, np.inf)
    data = {format_monomial(monomial): values / divisor for monomial, values in terms.items()}
    return at_sm, [modifier("eft", "eftscale", data)] if data else []


def _transformed_morph(
    morph: Modifier, factor: Array | float, subtracted: Array | float
) -> Modifier:
    """A copy of a morph in which each template is ``factor`` × template − ``subtracted``."""
    templates = {key: factor * morph["data"][key] - subtracted for key in ("hi_data", "lo_data")}
    return morph | {"data": morph["data"] | templates}


def _sample(name: str, yields: Array, modifiers: Sequence[Modifier]) -> Spec:
    return {"name": name, "data": yields + 0.0, "modifiers": modifiers}
