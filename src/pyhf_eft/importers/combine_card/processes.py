"""Turn one column of a card and its histograms into yields and modifiers, by Combine's rules."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyhf_eft.importers.combine_card.histograms.shapes import Histogram, Shapes
from pyhf_eft.importers.combine_card.text.card import (
    FLAT_KINDS,
    INTEGRAL,
    Card,
    Column,
    Effect,
    Nuisance,
)
from pyhf_eft.importers.combine_card.text.lines import quoted, warn
from pyhf_eft.importers.combine_card.text.nuisances import MAX_LOG_KAPPA
from pyhf_eft.polynomial import Array

Modifier = dict[str, Any]

#: The relative difference that Combine allows between a rate and its histogram's integral.
_RATE_TOLERANCE = 0.01
#: The relative difference that Combine allows between a rate and the N × α of its gmN.
_GMN_TOLERANCE = 0.05
#: As in Combine, a shape's relative change of the total yield is dropped if it is below this on
#: both sides.
_MIN_YIELD_CHANGE = 1e-3
#: A symmetric lnN becomes pyhf's normsys up to this |ln κ|, where that equals κ^θ to 10⁻⁸. A larger
#: one becomes a lognormal modifier.
_MAX_NORMSYS_LOG = 0.25


@dataclass
class Process:
    """The yields and modifiers of a column that has events."""

    column: Column
    nominal: Array
    #: The Monte Carlo errors, or None for a counting process, which has no histogram.
    errors: Array | None
    #: The modifiers that multiply all bins alike.
    factors: list[Modifier] = field(default_factory=list)
    #: The product of the ``factors`` at Combine's start values of their parameters.
    at_start: float = 1.0
    morphs: list[Modifier] = field(default_factory=list)
    #: The ``binerror`` and ``bincount`` modifiers from ``autoMCStats``.
    mc_errors: list[Modifier] = field(default_factory=list)
    has_negative_bin: bool = False


def modifier(name: str, kind: str, data: Any = None) -> Modifier:
    """A modifier as in a workspace."""
    return {"name": name, "type": kind, "data": data}


def read_process(card: Card, column: Column, shapes: Shapes) -> Process | None:
    """The yields and modifiers of a column, or None if it has no events."""
    gammas = [effect for effect in column.effects.values() if effect.nuisance.kind == "gmN"]
    if column.rate == 0 and not gammas:
        return None
    histogram = shapes.nominal(column.channel, column.process)
    rate = _rate(card.origin(column.channel), column, histogram)
    if histogram and not histogram.values.any():
        return None
    process = Process(column, np.ones(1), None)
    if histogram:
        process = Process(column, histogram.values, histogram.errors)
        process.has_negative_bin = bool(histogram.values.min() < 0)
    # With autoMCStats a histogram keeps its integral, and otherwise takes the card's rate.
    keeps_integral = histogram is not None and column.channel in card.mc_stats
    if gammas:
        rate = _add_gmn(process, gammas, rate)
    if not keeps_integral:
        process.nominal = process.nominal * (rate / process.nominal.sum())
    constant = column.factor.constant
    for name, power in column.factor.powers.items():
        _add_rate_parameter(card, process, name, power)
    for effect in column.effects.values():
        if effect.nuisance.kind == "gmM":
            constant *= _add_gmm(process, effect.nuisance)
    process.nominal, rate = constant * process.nominal, constant * rate
    process.errors = None if process.errors is None else constant * process.errors
    if not np.isfinite(process.nominal).all():
        raise card.origin(column.channel).rate_line.error(f"the yield of {column} is not finite")
    for effect in (entry for one in column.effects.values() for entry in one.entries):
        if effect.nuisance.kind.startswith("shape"):
            _add_shape(card, process, effect, histogram, shapes)
        elif not effect.nuisance.kind.startswith("gm"):
            _add_lognormal(process, effect.nuisance, effect.value, effect.down)
    # Negative bins become 0. A morph makes that cut itself, after it has moved the bins.
    if process.has_negative_bin and not process.morphs:
        cut = np.maximum(process.nominal, 0.0)
        process.nominal = cut if keeps_integral else cut * (rate / cut.sum())
    return process


def _rate(card: Card, column: Column, histogram: Histogram | None) -> float:
    """The rate of a column, checked against its histogram. A rate of −1 takes the integral."""
    if histogram is None:
        if column.rate == INTEGRAL:
            raise card.rate_line.error(f"the rate of {column} is -1, but it has no histogram")
        return column.rate
    integral = histogram.integral
    if integral < 0 or (integral == 0 and histogram.values.any()):
        raise histogram.line.error(
            f"{quoted(histogram.name)} has the integral {integral:g}, and Combine needs a positive "
            "one. Give an interference as part of an sm_lin_quad template, or as a scaling"
        )
    if column.rate == INTEGRAL:
        return integral
    is_far = abs(integral - column.rate) > _RATE_TOLERANCE * max(column.rate, 1.0)
    if column.rate < 0 or (column.rate > 0 and is_far):
        raise card.rate_line.error(
            f"the rate of {column} is {column.rate:g}, but its histogram has the integral "
            f"{integral:g}; -1 stands for the integral"
        )
    return column.rate


def _add_gmn(process: Process, gammas: list[Effect], rate: float) -> float:
    """Add a ``gmN`` as the factor n / N, or n if N is 0, and return the yield it multiplies."""
    nuisance, alpha = gammas[-1].nuisance, gammas[-1].value
    if len(gammas) > 1:
        raise nuisance.line.error(f"{process.column} has another gmN already")
    count = nuisance.size
    if abs(alpha * count - rate) > max(_GMN_TOLERANCE * max(rate, 1.0), alpha):
        raise nuisance.line.error(
            f"{count} × {alpha:g} is not the rate {rate:g} of {process.column}"
        )
    process.factors.append(modifier(nuisance.name, "ratefactor", {"count": count}))
    process.at_start *= (count + 1) / max(count, 1)
    return alpha * max(count, 1)


def _add_gmm(process: Process, nuisance: Nuisance) -> float:
    """Add a ``gmM`` in units of its most likely value, and return that value.

    Its density x^(k − 1) e^(−kx), with k = 1 / width², is the Poisson likelihood of k − 1 events.
    """
    mode = 1 - nuisance.size**2
    if not nuisance.size**2 > 0:
        raise nuisance.line.error("the width of this gmM is too small to compute with")
    process.factors.append(
        modifier(nuisance.name, "ratefactor", {"count": mode / nuisance.size**2})
    )
    process.at_start /= mode
    return mode


def _add_rate_parameter(card: Card, process: Process, name: str, power: float) -> None:
    """Multiply a process by a power of a parameter, as a normfactor or a ratefactor."""
    parameter = card.constraints.get(name) or card.rate_parameters[name]
    data: dict[str, float] = {} if power == 1 else {"power": power}
    is_ordinary = parameter.value > 0 and abs(power * math.log(parameter.value)) <= MAX_LOG_KAPPA
    if (data or parameter.is_asymmetric) and not is_ordinary:
        raise parameter.line.error(
            f"{quoted(name)} has a power or two widths, so it must start at a positive value of "
            "ordinary size"
        )
    process.at_start *= parameter.value**power
    if parameter.widths:
        data |= {"mean": parameter.value, "sigma": parameter.widths[1]}
        data |= {"sigma_lo": parameter.widths[0]} if parameter.is_asymmetric else {}
    process.factors.append(
        modifier(name, "ratefactor", data) if data else modifier(name, "normfactor")
    )


def _add_lognormal(
    process: Process, nuisance: Nuisance, up: float, down: float | None, power: float = 1.0
) -> None:
    """Add a log-normal factor that is ``up`` at θ = 1 and ``down`` at θ = −1, to a ``power``.

    If ``down`` is None, the factor is symmetric.
    """
    logs = [power * math.log(up), power * math.log(down) if down else -power * math.log(up)]
    earlier = _take(process.factors, nuisance.name)
    if earlier:  # The parameter acts on this process twice, so the two factors multiply.
        logs = [log + math.log(earlier[side]) for log, side in zip(logs, ("hi", "lo"), strict=True)]
    if max(map(abs, logs)) > MAX_LOG_KAPPA:
        raise nuisance.line.error(
            f"the factor of {process.column} is too far from 1 to compute with"
        )
    if not any(logs):
        return
    data: dict[str, Any] = {"hi": up**power, "lo": down**power if down else up**-power}
    data = {side: value * earlier.get(side, 1) for side, value in data.items()}
    if nuisance.kind in FLAT_KINDS:
        data["flat"] = True
    is_symmetric = down is None and logs[0] == -logs[1]
    is_stock = is_symmetric and "flat" not in data and abs(logs[0]) <= _MAX_NORMSYS_LOG
    process.factors.append(modifier(nuisance.name, "normsys" if is_stock else "lognormal", data))


def _take(modifiers: list[Modifier], name: str) -> dict[str, Any]:
    """Remove the modifier of this name, and return its data, which are empty if there is none."""
    index = next((i for i, one in enumerate(modifiers) if one["name"] == name), None)
    return {} if index is None else modifiers.pop(index)["data"]


def _add_shape(
    card: Card, process: Process, effect: Effect, histogram: Histogram | None, shapes: Shapes
) -> None:
    """Add a shape nuisance as a morph for the shape, and a log-normal for the integral.

    With hist-mode 2 of ``autoMCStats``, the morph changes the integral too.
    """
    nuisance, column = effect.nuisance, process.column
    found = shapes.varied(column.channel, column.process, effect.templates or nuisance.name)
    if nuisance.kind.endswith("?") and all(isinstance(side, str) for side in found):
        _add_lognormal(process, nuisance, effect.value, effect.down)
        return
    if effect.down:
        raise nuisance.line.error(f"{column} has templates, so its entry cannot be down/up")
    (up, high), (down, low) = (
        _relative_template(nuisance, column, histogram, side) for side in found
    )
    mc_stats, total = card.mc_stats.get(column.channel), process.nominal.sum()
    if mc_stats and mc_stats.hist_mode not in (1, 2):
        warn(
            f"{mc_stats.line}: Combine has no hist-mode {mc_stats.hist_mode}, and would not read "
            "the shape variations. Here they are read as with hist-mode 1."
        )
    if mc_stats is None or mc_stats.hist_mode != 2:
        if max(abs(high - 1), abs(low - 1)) >= _MIN_YIELD_CHANGE:
            _add_lognormal(process, nuisance, high, low, effect.value)
        up, down = up / high, down / low
    data: dict[str, Any] = {"hi_data": up * total, "lo_data": down * total}
    if effect.value != 1:
        data["scale"] = effect.value
    if nuisance.kind.startswith("shapeN"):
        data["log"] = True
    if nuisance.kind in FLAT_KINDS:
        data["flat"] = True
    if mc_stats is None or "log" in data:
        data["normalise"] = True
    if process.morphs and process.morphs[0]["data"].get("log") != data.get("log"):
        raise nuisance.line.error(
            f"{column} has both shape and shapeN, with {quoted(process.morphs[0]['name'])}; "
            "Combine allows one kind for a process"
        )
    if earlier := _take(process.morphs, nuisance.name):
        if earlier.get("scale") != data.get("scale"):
            raise nuisance.line.error(
                f"{quoted(nuisance.name)} is a shape of {column} twice, with different entries, "
                "which one morph cannot express"
            )
        # A morph is linear in the shifts of its templates, or in those of their logarithms.
        for side in ("hi_data", "lo_data"):
            if "log" in data:
                data[side] *= earlier[side] / np.where(process.nominal > 0, process.nominal, np.inf)
            else:
                data[side] += earlier[side] - process.nominal
    process.morphs.append(modifier(nuisance.name, "morph", data))


def _relative_template(
    nuisance: Nuisance, column: Column, nominal: Histogram | None, varied: Histogram | str
) -> tuple[Array, float]:
    """A varied template and its integral, both divided by the nominal integral."""
    if isinstance(varied, str) or nominal is None:
        raise nuisance.line.error(f"{quoted(nuisance.name)} is a shape of {column}, but {varied}")
    if len(varied.values) != len(nominal.values):
        raise nuisance.line.error(
            f"{quoted(varied.name)} has {len(varied.values)} bins, but {quoted(nominal.name)} has "
            f"{len(nominal.values)}"
        )
    if varied.integral <= 0:
        raise nuisance.line.error(
            f"{quoted(varied.name)} has the integral {varied.integral:g}; it must be positive"
        )
    return varied.values / nominal.integral, varied.integral / nominal.integral
