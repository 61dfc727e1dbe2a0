"""Inputs for the tests and benchmarks, and brute-force answers that use none of the product."""

import contextlib
import functools
import json
import logging.handlers
import os
import re
from pathlib import Path

import numpy as np
import pyhf
import pytest
from scipy import optimize

import pyhf_eft
from pyhf_eft.remarks import LOG

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "workspaces"
SHARED = Path(os.environ.get("PYHF_EFT_SHARED", ROOT.parent / "shared"))

#: The published workspaces, each with its signal patch.
PUBLISHED = {
    "ttgamma": ["cms_ttgamma/cms-ttg-2l.json"],
    "ttbar": ["atlas_ttbar/ttbar_ljets_xsec_inclusive_pruned.json"],
    "sbottom": [
        "atlas_sbottom/RegionA_BkgOnly.json",
        "atlas_sbottom/RegionA_patch.sbottom_1300_205_60.json",
    ],
    "1Lbb": ["atlas_1Lbb/BkgOnly.json", "atlas_1Lbb/patch_C1N2_Wh_hbb_550_200.json"],
    "ttz": ["atlas_ttz/atlas-ttz-3l.json"],
    "displaced": ["atlas_displaced_leptons/SRee_SRmm_Srem_v2.json"],
    "3L": ["atlas_3Lresonance/BkgOnly.json"],
}


def shared(name):
    if not (SHARED / "data").is_dir():
        pytest.skip("the published inputs are absent; set PYHF_EFT_SHARED to their folder")
    return SHARED / name


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def inputs(source, **options):
    """(data, model) of anything that loads."""
    workspace = pyhf_eft.load(source)
    model = workspace.model(**options)
    return workspace.data(model), model


def coverage(spec, at, **settings):
    return pyhf_eft.coverage(*inputs(spec), at, method=pyhf_eft.Method(**settings))


@functools.cache
def published(name, eft=False):
    patches = [shared(f"cases/{name}.patch.json")] if eft else []
    workspace = pyhf_eft.load(*(shared(f"data/{f}") for f in PUBLISHED[name]), patches=patches)
    model = workspace.model(**({"poi_name": "mu_ttZ"} if name == "3L" else {}))
    return workspace.data(model), model


#: The suite: published likelihoods with invented terms in one coefficient.
SUITE = (
    *("tutorial", "ttZ_4l", "2L0J", "2Ljets", "staus", "3L_onshell", "DV_muon", "4L"),
    *("compressed", "sbottom_B", "sbottom", "ttgamma", "ttbar"),
)


@functools.cache
def case(name):
    """(data, model) of a member of the suite, a SMEFiT case, or an example."""
    if name in PUBLISHED:
        return published(name, eft=True)
    if name == "hgg":
        return inputs(diphoton())
    if (EXAMPLES / f"{name}.json").exists():
        return inputs(EXAMPLES / f"{name}.json")
    return inputs(next(shared("cases").glob(f"**/{name}.json*")))


def diphoton():
    """CMS's H → γγ measurement, as ratios in ten coefficients."""
    folder = shared("data/stxs")
    measurement = pyhf_eft.importers.stxs(
        *(folder / "combine_topU3l" / name for name in ("prod.json", "decay.json")),
        measurement=folder / "CMS_hgg_STXS.json",
        decay="gamgam",
        unmatched="drop",
    )
    return pyhf_eft.build.keep(
        measurement, ["chg", "chw", "chb", "chwb", "chj3", "chj1", "chu", "ctgre", "cbhre", "cthre"]
    )


def fault(name):
    return inputs(ROOT / "tests" / "faults" / f"{name}.json")


def smefit_pair(name):
    return shared(f"data/smefit/commondata/{name}.yaml"), shared(f"data/smefit/theory/{name}.json")


def gaussian(observed, terms, **more):
    """A Gaussian measurement in units of its errors."""
    observed = np.atleast_1d(observed).astype(float)
    terms = {name: np.asarray(values, dtype=float).tolist() for name, values in terms.items()}
    ones = np.ones(len(observed))
    spec = {"observed": observed.tolist(), "sm": (0 * ones).tolist(), "errors": ones.tolist()}
    return {**spec, "terms": terms, **more}


def modifier(kind, name, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": list(data), "modifiers": list(modifiers)}


def workspace(observed, *samples, poi="c", parameters=()):
    """A HistFactory workspace of one channel."""
    return {
        "channels": [{"name": "SR", "samples": list(samples)}],
        "observations": [{"name": "SR", "data": list(observed)}],
        "measurements": [{"name": "fit", "config": {"poi": poi, "parameters": list(parameters)}}],
        "version": "1.0.0",
    }


def counting(observed, sm, terms, *modifiers, **options):
    """One sample with relative terms."""
    return workspace(
        observed, sample("sm", sm, modifier("eftscale", "eft", terms), *modifiers), **options
    )


def random_workspace(seed):
    """Two or three channels with every kind of modifier, and the coefficients a and b."""
    rng = np.random.default_rng(seed)
    channels, observations = [], []
    for number in range(rng.integers(2, 4)):
        bins, samples = int(rng.integers(1, 5)), []

        def numbers(low, high, bins=bins):
            return rng.uniform(low, high, bins)

        for name in rng.permutation(["s", "t", "u"])[: rng.integers(2, 4)].tolist():
            nominal = numbers(30, 300)
            hi, lo = (nominal * numbers(0.9, 1.1) for _ in range(2))
            options = [
                modifier("histosys", f"p{rng.integers(3)}", {"hi_data": hi, "lo_data": lo}),
                modifier(
                    "normsys",
                    f"p{rng.integers(4)}",
                    {"hi": rng.uniform(0.9, 1.3), "lo": rng.uniform(0.7, 1.1)},
                ),
                modifier("lumi", "lumi"),
                modifier("staterror", f"stat{number}", 0.05 * nominal * (numbers(0, 1) > 0.2)),
                modifier("shapesys", f"shape{number}{name}", nominal * numbers(0.05, 0.3)),
                modifier("eftscale", "decay", {"b": 0.03, "a*b": numbers(-0.01, 0.01)}),
            ]
            samples.append(sample(name, nominal, *(m for m in options if rng.random() < 0.7)))
        terms = {"a": numbers(-0.1, 0.1), "a^2": numbers(0.02, 0.2), "b*b": numbers(0.02, 0.1)}
        samples[0]["modifiers"].append(modifier("eftscale", "production", terms))
        if number == 0:
            samples[1]["modifiers"].append(modifier("normfactor", "k"))
            samples.append(sample("int", numbers(-9, 9), modifier("eftterm", "a")))
        elif number == 1 and seed % 2:
            samples[1]["modifiers"].append(modifier("shapefactor", "free"))
        total = np.sum([one["data"] for one in samples if one["name"] != "int"], axis=0)
        channels.append({"name": f"ch{9 - number}", "samples": samples})
        observations.append({"name": f"ch{9 - number}", "data": rng.poisson(1.03 * total)})
    lumi = {
        "name": "lumi",
        "auxdata": [1.0],
        "sigmas": [0.02],
        "bounds": [[0.8, 1.2]],
        "inits": [1.0],
    }
    parameters = [lumi, {"name": "p0", "fixed": seed % 3 == 0, "inits": [0.3]}]
    return {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "fit", "config": {"poi": "a", "parameters": parameters}}],
        "version": "1.0.0",
    }


def twice_nll(model, pars, data):
    return -2 * float(np.asarray(model.logpdf(pars, data))[0])


def pyhf_minimum(model, data, start, fixed):
    """−2 ln L after a tight SLSQP fit through pyhf."""
    optimiser = pyhf.optimize.scipy_optimizer(tolerance=1e-11)
    pyhf.set_backend(pyhf.tensorlib, optimiser)
    try:
        with np.errstate(all="ignore"):
            fit = pyhf.infer.mle.fit(
                data, model, list(start), None, list(fixed), return_fitted_val=True
            )
    finally:
        pyhf.set_backend(pyhf.tensorlib, "scipy")
    return float(fit[1])


def brute_q(curve, z, chunk=2000):
    """q for data points z (rows), by trying every point of a surface given relative to the test."""
    squares = np.sum(curve**2, axis=1)
    parts = np.array_split(z, max(len(z) * len(curve) // (chunk * 5000), 1))
    return np.concatenate(
        [np.maximum((2 * part @ curve.T - squares).max(axis=1), 0) for part in parts]
    )


def brute_minimum(function, starts):
    return min(optimize.minimize(function, start, method="BFGS").fun for start in starts)


def said(result, text):
    return any(text in warning for warning in result.warnings)


def within(measured, expected, samples, sigmas=4):
    """Whether a measured share agrees with a probability within its binomial error."""
    return abs(measured - expected) <= sigmas * np.sqrt(
        max(expected * (1 - expected), 1 / samples) / samples
    )


#: As TeX, HTML or a spreadsheet's formula, this name would fail or do something.
ODD_NAME = r"@$\bad_{x$_<b>&%#~φ"


@functools.cache
def every_result():
    """One result of each kind by the name of its plot, with odd names, open ends and NaN."""
    terms = {f"{ODD_NAME}^2": [1, 0], "y": [0.2, 1e-3], "z": [0, 0]}
    data, model = inputs(gaussian([3.0, 0.2], terms, poi=ODD_NAME, bins=["0-50", "=1+1"]))
    systematic = modifier("normsys", ODD_NAME, {"hi": 1.1, "lo": 0.9})
    counts = inputs(counting([110, 60], [100.0, 50.0], {"c": [0.1, 0.3]}, systematic))
    coverage = pyhf_eft.coverage(data, model, {ODD_NAME: [0, 1]}, method=pyhf_eft.Method(toys=50))
    return {
        "interval": pyhf_eft.interval(data, model),
        "summary": pyhf_eft.interval(data, model, poi=[ODD_NAME, "y", "z"]),
        "limit": pyhf_eft.limit(data, model),
        "region": pyhf_eft.region(data, model, [ODD_NAME, "y"], method="wilks", expected=True),
        "test_point": pyhf_eft.test_point(data, model, {ODD_NAME: 1.0}),
        "asimov": pyhf_eft.asimov(data, model),
        "inspect": pyhf_eft.inspect(model),
        "eigenbasis": pyhf_eft.eigenbasis(model),
        "coverage": coverage,
        "toys": coverage,
        "fit": pyhf_eft.fit(data, model, profile="z"),
        "impacts": pyhf_eft.impacts(*counts),
    }


def noted(result, text):
    return any(text in note for note in result.notes)


@contextlib.contextmanager
def notes(match):
    """Check that the block logs a note that matches, as ``pytest.warns`` does for a warning."""
    handler = logging.handlers.BufferingHandler(1000)
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
    assert any(re.search(match, record.getMessage()) for record in handler.buffer), handler.buffer
