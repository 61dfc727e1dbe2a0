"""Seeded inputs in which every number that can be whole is, and the results to compare."""

import numpy as np
import pytest
from support import modifier, sample

import pyhf_eft


def histfactory(seed):
    """Two channels with every stock modifier, both EFT ones, and settings of every kind."""
    rng = np.random.default_rng(seed)

    def whole(low, high):
        return rng.integers(low, high, 2).tolist()

    channels, observations = [], []
    for name in ("SR", "CR"):
        signal, background = whole(80, 200), whole(100, 300)
        shifted = {"hi_data": [x + 9 for x in background], "lo_data": [x - 6 for x in background]}
        terms = {
            "a": rng.uniform(-0.3, 0.3, 2).tolist(),
            "a*a": [1, int(rng.integers(2, 4))],
            "b": rng.uniform(0.1, 0.4, 2).tolist(),
            "a*b": 1,
        }
        samples = [
            sample("signal", signal, modifier("eftscale", "eft", terms), modifier("lumi", "lumi")),
            sample(
                "background",
                background,
                modifier("histosys", f"shape_{name}", shifted),
                modifier("staterror", f"stat_{name}", [int(rng.integers(3, 9)), 0]),
                modifier("normfactor", "k"),
            ),
            sample(
                "fakes",
                whole(8, 20),
                modifier("normsys", f"norm_{name}", {"hi": 2, "lo": 0.5}),
                modifier("shapesys", f"fakes_{name}", whole(2, 5)),
            ),
            sample("square", whole(5, 30), modifier("eftterm", "b*b")),
        ]
        channels.append({"name": name, "samples": samples})
        total = np.sum([one["data"] for one in samples[:3]], axis=0)
        observations.append({"name": name, "data": rng.poisson(1.05 * total).tolist()})
    parameters = [
        {"name": "lumi", "auxdata": [1], "sigmas": [0.02], "bounds": [[0, 2]], "inits": [1]},
        {"name": "k", "fixed": True, "inits": [1], "bounds": [[0, 3]]},
        {"name": "b", "bounds": [[0, 50]]},
    ]
    return {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "fit", "config": {"poi": "a", "parameters": parameters}}],
        "version": "1.0.0",
    }


def gaussian(seed):
    """Four correlated bins."""
    rng = np.random.default_rng(seed)
    root, sm = rng.integers(-2, 3, (4, 4)), rng.integers(20, 60, 4)
    ranges = {"a": (-4, 5), "a*a": (1, 6), "b": (1, 5), "a*b": (-1, 2), "b*b": (1, 3)}
    return {
        "observed": (sm + rng.integers(-4, 7, 4)).tolist(),
        "sm": sm.tolist(),
        "covariance": (root @ root.T + 4 * np.eye(4, dtype=int)).tolist(),
        "terms": {name: rng.integers(*ends, 4).tolist() for name, ends in ranges.items()},
        "poi": "a",
        "parameters": [{"name": "b", "bounds": [[0, 50]]}],
    }


def results(loaded, names=("a", "b"), unit=1.0):
    """Numbers from the fits, the distributions and the Asimov data; ``a`` is in ``unit``."""
    model = loaded.model()
    data = loaded.data(model)
    first, second = names
    free = pyhf_eft.interval(data, model, poi=first, expected=False, method="asymptotic")
    bounded = pyhf_eft.test_point(data, model, {second: 0.3}, method="asymptotic")
    constants = pyhf_eft.asimov(None, model, poi=first, blind=True)
    return [
        *(np.ravel(free.intervals) * unit),
        *(np.ravel(free.wilks_intervals) * unit),
        free.sm.pvalue,
        bounded.q,
        bounded.pvalue,
        bounded.cls,
        constants.L / unit,
        constants.N / unit**2,
    ]


def same(expected):
    """The ends of a set are located to about 1e-4 of its width, which is near 1 here."""
    return pytest.approx(expected, rel=1e-3, abs=2e-4)
