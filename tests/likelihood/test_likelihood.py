import numpy as np
import pyhf
import pytest
from support import (
    PUBLISHED,
    counting,
    inputs,
    modifier,
    published,
    pyhf_minimum,
    random_workspace,
    sample,
    twice_nll,
    workspace,
)

import pyhf_eft
from pyhf_eft.analyses.common.rebuilding import rebuilt
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.newton import minimiser
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.likelihood.histfactory import from_pyhf
from pyhf_eft.workspace.pyhf_model import deferred

CODES = [("code4p", "code4"), ("code0", "code1"), ("code2", "code4")]


def settings(histosys, normsys):
    return {
        "modifier_settings": {
            "histosys": {"interpcode": histosys},
            "normsys": {"interpcode": normsys},
        }
    }


def points(problem, count, seed, width=1.0):
    rng, nuisances = np.random.default_rng(seed), problem.likelihood.nuisances
    spread = np.where(nuisances.start == 0, width, 0.03)
    theta = nuisances.start + spread * rng.standard_normal((count, len(spread)))
    return rng.uniform(0.1, 0.8, (count, len(problem.box.lower))), theta


def check_against_logpdf(data, model, problem, width=1.0):
    likelihood, (c, theta) = problem.likelihood, points(problem, 6, 1, width)
    assert likelihood.analytic
    ours = likelihood.deviance(likelihood.basis(c), theta, problem.data[None])[0]
    with np.errstate(invalid="ignore"):
        theirs = np.array(
            [twice_nll(model, problem.pars(*point), data) for point in zip(c, theta, strict=True)]
        )
    valid = ~np.isnan(theirs)  # pyhf gives NaN for a negative rate
    assert (valid.sum() > 3, np.isfinite(ours).tolist()) == (True, valid.tolist())
    assert np.diff(ours[valid]) == pytest.approx(np.diff(theirs[valid]), rel=1e-9, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "eft"),
    [*((name, False) for name in PUBLISHED), ("ttgamma", True), ("ttbar", True), ("sbottom", True)],
)
def test_published_likelihoods_equal_pyhf(name, eft):
    data, model = published(name, eft)
    check_against_logpdf(
        data, model, set_up(data, model, None, "all"), width=0.15 if name in ("3L", "1Lbb") else 0.6
    )


@pytest.mark.parametrize("seed", range(12))
def test_generated_likelihoods_equal_pyhf_and_so_do_their_derivatives(seed):
    clips = [{}, {}, {"clip_sample_data": 1.0}, {"clip_bin_data": 300.0}][seed % 4]
    data, model = inputs(random_workspace(seed), **settings(*CODES[seed % 3]), **clips)
    problem = set_up(data, model, "a", "all")
    check_against_logpdf(data, model, problem)
    likelihood, (c, theta) = problem.likelihood, points(problem, 1, 2)
    size, x = len(likelihood.monomials), np.append(likelihood.basis(c), theta)
    steps = 1e-6 * np.eye(len(x))
    up, down = (
        likelihood.deviance(y[:, :size], y[:, size:], problem.data[None])[0]
        for y in (x + steps, x - steps)
    )
    _, by_m, by_theta = likelihood.deviance(x[None, :size], theta, problem.data[None])
    assert np.append(by_m, by_theta) == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-4)

    up, down = (likelihood.rates(y[:, :size], y[:, size:]) for y in (x + steps, x - steps))
    jacobian, information = (up - down).T / 2e-6, likelihood.linearise(x[:size], theta[0])
    dense = jacobian.T / information.rates @ jacobian + np.diag(
        np.append(np.zeros(size), information.prior)
    )
    inverse = np.linalg.pinv(dense[size:, size:], 1e-12)
    expected = dense[:size, :size] - dense[:size, size:] @ inverse @ dense[size:, :size]
    assert information.root.T @ information.root == pytest.approx(
        expected, abs=1e-5 * np.abs(dense).max()
    )


def test_modifiers_shared_between_channels():
    spec = counting(
        [10, 12],
        [10.0, 11.0],
        {"c": [0.1, 0.3]},
        modifier("staterror", "stat", [1.0, 2.0]),
        modifier("shapefactor", "f"),
    )
    spec["channels"].append({**spec["channels"][0], "name": "CR"})
    spec["observations"].append({"name": "CR", "data": [14, 9]})
    data, model = inputs(spec)
    check_against_logpdf(data, model, set_up(data, model, None))


@pytest.mark.parametrize("seed", range(8))
def test_fits_are_at_least_as_good_as_pyhf(seed):
    data, model = inputs(random_workspace(seed), **settings(*CODES[seed % 2]))
    problem = set_up(data, model, None)
    profile, config = Profile(problem), model.config
    start, fixed = config.suggested_init(), config.suggested_fixed()
    for held, fit, values in (
        (True, profile.at(np.array([0.6])), [0.6]),
        (False, profile.best, [-1.0, 1.0]),
    ):
        fixed[config.poi_index] = held
        ours = twice_nll(model, problem.pars(fit.c, fit.theta), data)
        for start[config.poi_index] in values:
            assert ours <= pyhf_minimum(model, data, start, fixed) + 1e-6


def test_variations_that_point_the_same_way():
    # α = 0 is a saddle point, where a gradient method stays.
    both_up = modifier("histosys", "h", {"hi_data": [120.0, 100.0], "lo_data": [120.0, 100.0]})
    data, model = inputs(counting([150, 100], [100.0, 100.0], {"c": [0.0, 0.1]}, both_up))
    fit = Profile(set_up(data, model, None)).at(np.zeros(1))
    alphas = np.linspace(0, 4, 4001)
    index = model.config.par_slice("h").start
    values = [twice_nll(model, np.insert([0.0], index, alpha), data) for alpha in alphas[::10]]
    assert abs(fit.theta[0]) == pytest.approx(alphas[::10][np.argmin(values)], abs=0.01)


class _Builder:
    is_shared = True

    def __init__(self, config):
        self.required_parsets = {}

    def append(self, key, channel, sample, thismod, defined_samp):
        self.required_parsets["slope"] = [pyhf.modifiers.normsys.required_parset(None, None)]

    def finalize(self):
        return None


class _Tilt:
    """A third-party modifier that equals a symmetric normsys of code 1."""

    name, op_code = "tilt", "multiplication"

    def __init__(self, modifiers, pdfconfig, builder_data, batch_size=None):
        self.index = pdfconfig.par_slice("slope").start

    def apply(self, pars):
        return np.full((1, 1, 1, 2), 1.1 ** pars[self.index])


def test_third_party_modifier_goes_through_pyhf():
    def spec(extra):
        return counting([110, 70], [100.0, 50.0], {"c": [0.1, 0.1], "c*c": [0.02, 0.3]}, extra)

    loaded = pyhf_eft.load(spec(modifier("tilt", "slope")), validate=False)
    model = loaded.model(modifier_set={"tilt": (_Builder, _Tilt)})
    assert not set_up(loaded.data(model), model, None).likelihood.analytic
    stock = inputs(
        spec(modifier("normsys", "slope", {"hi": 1.1, "lo": 1 / 1.1})), **settings("code0", "code1")
    )
    ours, expected = (
        pyhf_eft.interval(*pair, expected=False) for pair in ((loaded.data(model), model), stock)
    )
    assert np.array(ours.intervals) == pytest.approx(np.array(expected.intervals), abs=1e-5)
    # An option that builds the model again keeps the modifier, also one that replaces pyhf's own.
    replaced = pyhf_eft.load(spec(modifier("normfactor", "slope")))
    for one, kind in ((loaded, "tilt"), (replaced, "normfactor")):
        own = one.model(modifier_set={kind: (_Builder, _Tilt)})
        again, _ = rebuilt(own, one.data(own), pyhf_eft.Options(keep="c", floor=0.0))
        assert isinstance(again.main_model.modifiers_appliers[kind], _Tilt)


def test_minuit_is_the_second_try_and_failure_is_an_error(monkeypatch):
    data, model = inputs(
        workspace(
            [30],
            sample("s", [5.0], modifier("eftterm", "c")),
            sample("b", [20.0], modifier("shapesys", "g", [3.0])),
        )
    )
    expected = pyhf_eft.test_point(data, model, {"c": 0.5}).q
    monkeypatch.setattr(minimiser, "_MAX_EVALUATIONS", 1)
    assert pyhf_eft.test_point(data, model, {"c": 0.5}).q == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr(Fitter, "_minuit", lambda self, x, *rest: (x, False))
    with pytest.raises(pyhf_eft.FitError, match="c = 0 did not converge"):
        pyhf_eft.interval(data, model)


def test_third_party_modifier_at_32_bits():
    spec = counting([110, 70], [100.0, 50.0], {"c": [0.1, 0.3]}, modifier("tilt", "slope"))

    def ends():
        loaded = pyhf_eft.load(spec, validate=False)
        model = loaded.model(modifier_set={"tilt": (_Builder, _Tilt)})
        return np.array(pyhf_eft.interval(loaded.data(model), model, expected=False).intervals)

    expected = ends()
    pyhf.set_backend("numpy", precision="32b")
    try:
        assert ends() == pytest.approx(expected, abs=1e-3)
    finally:
        pyhf.set_backend("numpy", precision="64b")


@pytest.mark.parametrize("beyond", [-1, 1])
def test_an_interpolation_that_differs_in_one_regime_leaves_the_tables(monkeypatch, beyond):
    shape = modifier("histosys", "h", {"hi_data": [120.0], "lo_data": [90.0]})
    data, model = inputs(counting([100], [100.0], {"c": 0.1}, shape), **settings("code2", "code4"))
    assert set_up(data, model, None).likelihood.analytic
    stock = pyhf.interpolators.code2.__call__

    def changed(self, alphas):
        return stock(self, alphas) + (beyond * np.asarray(alphas) > 1)[:, None, :, None]

    monkeypatch.setattr(pyhf.interpolators.code2, "__call__", changed)
    assert not set_up(data, model, None).likelihood.analytic


def test_a_model_too_large_for_pyhfs_tables_gives_the_same_set(monkeypatch):
    expected = pyhf_eft.interval(*inputs(random_workspace(1)), expected=False)
    monkeypatch.setattr(deferred, "_MAX_EAGER_ENTRIES", 20)
    data, model = inputs(random_workspace(1))
    assert isinstance(model.main_model, deferred.DeferredMainModel)
    assert pyhf_eft.interval(data, model, expected=False).intervals == expected.intervals
    start = model.config.suggested_init()
    monkeypatch.undo()
    assert twice_nll(model, start, data) == twice_nll(inputs(random_workspace(1))[1], start, data)


def test_a_model_beyond_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(from_pyhf, "MAX_SIZE", 10)
    with pytest.raises(pyhf_eft.InputError, match="prune systematics or merge bins"):
        pyhf_eft.interval(*inputs(random_workspace(1)))
