"""One column of a card with its histograms, as yields and modifiers by Combine's rules."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyhf_eft.importers.combine_card.card import (
    INTEGRAL,
    RANK_TOLERANCE,
    Card,
    Column,
    Effect,
    Nuisance,
)
from pyhf_eft.importers.combine_card.lines import quoted, warn
from pyhf_eft.importers.combine_card.nuisances import LARGEST_LOG
from pyhf_eft.importers.combine_card.shapes import Histogram, Shapes
from pyhf_eft.polynomial import Array

Modifier = dict[str, Any]

#: How far Combine lets a rate be from its histogram's integral, and from the N × α of a gmN.
_RATE_TOLERANCE, _GMN_TOLERANCE = 0.01, 0.05
#: Combine drops the change of the yield by a shape if it is below this on both sides.
_LEAST_CHANGE = 1e-3
#: Up to this |ln κ|, pyhf's normsys is κ^θ to 10⁻⁸. Beyond it, a lognormal is.
_NORMSYS_REACH = 0.25


@dataclass
class Process:
    """A column whose yields are not all 0."""

    column: Column
    nominal: Array
    #: The Monte Carlo errors; None if it is only counted.
    errors: Array | None
    #: What multiplies all bins alike, and the value of that where Combine starts.
    factors: list[Modifier] = field(default_factory=list)
    at_start: float = 1.0
    morphs: list[Modifier] = field(default_factory=list)
    #: Its ``binerror`` and ``bincount``.
    mc_errors: list[Modifier] = field(default_factory=list)
    #: Whether its histogram has a negative bin.
    is_cut: bool = False


def modifier(name: str, kind: str, data: Any = None) -> Modifier:
    """A modifier as in a workspace."""
    return {"name": name, "type": kind, "data": data}


def read_process(card: Card, column: Column, shapes: Shapes) -> Process | None:
    """None for a process without events."""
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
        process.is_cut = bool(histogram.values.min() < 0)
    # With autoMCStats a histogram keeps its integral, and otherwise takes the card's rate.
    keeps_integral = histogram is not None and column.channel in card.mc_stats
    if gammas:
        rate = _add_gamma(process, gammas, rate)
    if not keeps_integral:
        process.nominal = process.nominal * (rate / process.nominal.sum())
    constant = column.factor.constant
    for name, power in column.factor.powers.items():
        _add_rate_parameter(card, process, name, power)
    for effect in column.effects.values():
        if effect.nuisance.kind == "gmM":
            constant *= _add_gamma_factor(process, effect.nuisance)
    process.nominal, rate = constant * process.nominal, constant * rate
    process.errors = None if process.errors is None else constant * process.errors
    if not np.isfinite(process.nominal).all():
        raise card.origin(column.channel).rate_line.error(f"the yield of {column} is not finite")
    for effect in column.effects.values():
        if effect.nuisance.kind.startswith("shape"):
            _add_shape(card, process, effect, histogram, shapes)
        elif not effect.nuisance.kind.startswith("gm"):
            _add_lognormal(process, effect.nuisance, effect.value, effect.down)
    if process.is_cut and not process.morphs:  # a morph cuts after it has moved the bins
        cut = np.maximum(process.nominal, 0.0)
        process.nominal = cut if keeps_integral else cut * (rate / cut.sum())
    return process


def _rate(card: Card, column: Column, histogram: Histogram | None) -> float:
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


def _add_gamma(process: Process, gammas: list[Effect], rate: float) -> float:
    """Add the factor n / N, or n if N is 0, and return the yield that it multiplies."""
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


def _add_gamma_factor(process: Process, nuisance: Nuisance) -> float:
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
    parameter = card.constraints.get(name) or card.rate_parameters[name]
    data: dict[str, float] = {} if power == 1 else {"power": power}
    is_ordinary = parameter.value > 0 and abs(power * math.log(parameter.value)) <= LARGEST_LOG
    if (data or parameter.is_lopsided) and not is_ordinary:
        raise parameter.line.error(
            f"{quoted(name)} has a power or two widths, so it must start at a positive value of "
            "ordinary size"
        )
    process.at_start *= parameter.value**power
    if parameter.widths:
        data |= {"mean": parameter.value, "sigma": parameter.widths[1]}
        data |= {"sigma_lo": parameter.widths[0]} if parameter.is_lopsided else {}
    process.factors.append(
        modifier(name, "ratefactor", data) if data else modifier(name, "normfactor")
    )


def _add_lognormal(
    process: Process, nuisance: Nuisance, up: float, down: float | None, power: float = 1.0
) -> None:
    logs = [power * math.log(up), power * math.log(down) if down else -power * math.log(up)]
    if max(map(abs, logs)) > LARGEST_LOG:
        raise nuisance.line.error(
            f"the factor of {process.column} is too far from 1 to compute with"
        )
    if not any(logs):
        return
    data: dict[str, Any] = {"hi": up**power, "lo": down**power if down else up**-power}
    if nuisance.kind in RANK_TOLERANCE:
        data["flat"] = True
    is_stock = (
        down is None and nuisance.kind not in RANK_TOLERANCE and abs(logs[0]) <= _NORMSYS_REACH
    )
    process.factors.append(modifier(nuisance.name, "normsys" if is_stock else "lognormal", data))


def _add_shape(
    card: Card, process: Process, effect: Effect, histogram: Histogram | None, shapes: Shapes
) -> None:
    """A morph between templates of the nominal integral, and a log-normal for their integrals."""
    nuisance, column = effect.nuisance, process.column
    found = [
        shapes.varied(column.channel, column.process, (effect.templates or nuisance.name) + side)
        for side in ("Up", "Down")
    ]
    if nuisance.kind.endswith("?") and all(isinstance(side, str) for side in found):
        _add_lognormal(process, nuisance, effect.value, effect.down)
        return
    if effect.down:
        raise nuisance.line.error(f"{column} has templates, so its entry cannot be down/up")
    (up, high), (down, low) = (_relative(nuisance, column, histogram, side) for side in found)
    mc_stats, total = card.mc_stats.get(column.channel), process.nominal.sum()
    if mc_stats and mc_stats.hist_mode not in (1, 2):
        warn(
            f"{mc_stats.line}: Combine has no hist-mode {mc_stats.hist_mode}, and would not read "
            "the shape variations. Here they are read as with hist-mode 1."
        )
    if mc_stats is None or mc_stats.hist_mode != 2:
        if max(abs(high - 1), abs(low - 1)) >= _LEAST_CHANGE:
            _add_lognormal(process, nuisance, high, low, effect.value)
        up, down = up / high, down / low
    data: dict[str, Any] = {"hi_data": up * total, "lo_data": down * total}
    if effect.value != 1:
        data["scale"] = effect.value
    if nuisance.kind.startswith("shapeN"):
        data["log"] = True
    if nuisance.kind in RANK_TOLERANCE:
        data["flat"] = True
    if mc_stats is None or "log" in data:
        data["normalise"] = True
    if process.morphs and process.morphs[0]["data"].get("log") != data.get("log"):
        raise nuisance.line.error(
            f"{column} has both shape and shapeN, with {quoted(process.morphs[0]['name'])}; "
            "Combine allows one kind for a process"
        )
    process.morphs.append(modifier(nuisance.name, "morph", data))


def _relative(
    nuisance: Nuisance, column: Column, nominal: Histogram | None, varied: Histogram | str
) -> tuple[Array, float]:
    """A template and its integral, in units of the nominal integral."""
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
