"""Large made-up workspaces."""

from itertools import combinations_with_replacement

import numpy as np
from support import modifier, sample, workspace


def many_bins(channels=100, bins=20, parameters=2000, each=40):
    """Five samples in each channel, with a staterror and ``each`` of the shared parameters."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, bins)
    spec = workspace([])
    spec["channels"], spec["observations"] = [], []
    for channel in range(channels):
        samples = []
        for number in range(5):
            nominal = 300 * np.exp(-(1 + number / 2) * x)
            modifiers = [modifier("staterror", f"stat{channel}", 0.05 * nominal)]
            for index in rng.choice(parameters, each, replace=False).tolist():
                wave = 0.02 * np.sin(rng.uniform(0, 9) * x + rng.uniform(0, 6))
                shape = {"hi_data": nominal * (1 + wave), "lo_data": nominal * (1 - 0.7 * wave)}
                kind, data = ("histosys", shape) if index % 2 else ("normsys", _NORM)
                modifiers.append(modifier(kind, f"p{index}", data))
            samples.append(sample(f"s{number}", nominal, *modifiers))
        terms = {"c": 0.1 * (x - 0.3), "c*c": x**2}
        samples[0]["modifiers"].append(modifier("eftscale", "eft", terms))
        counts = rng.poisson(np.sum([one["data"] for one in samples], axis=0))
        spec["channels"].append({"name": f"ch{channel}", "samples": samples})
        spec["observations"].append({"name": f"ch{channel}", "data": counts})
    return spec


_NORM = {"hi": 1.01, "lo": 0.99}


def many_coefficients(count=50, samples=20, bins=10):
    """Every sample has all linear, square and cross terms."""
    rng, names, made = np.random.default_rng(0), [f"c{i}" for i in range(count)], []
    for number in range(samples):
        linear, roots = rng.normal(0, 0.02, (count, bins)), rng.normal(0, 0.1, (count, bins))
        terms = dict(zip(names, linear, strict=True))
        for i, j in combinations_with_replacement(range(count), 2):
            terms[f"c{i}*c{j}"] = (1 + (i != j)) * roots[i] * roots[j]
        modifiers = modifier("eftscale", "eft", terms), modifier("normsys", f"n{number}", _NORM)
        made.append(sample(f"s{number}", rng.uniform(20, 200, bins), *modifiers))
    return workspace(np.sum([one["data"] for one in made], axis=0).round(), *made, poi="c0")
