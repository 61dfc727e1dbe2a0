"""Large inputs take other paths, which must give the same numbers in memory that grows linearly."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import linalg
from support import inputs, modifier, random_workspace, sample, twice_nll, workspace

import pyhf_eft
from pyhf_eft import build, reading
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.newton import sparse_block
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.likelihood import information
from pyhf_eft.likelihood.histfactory import sparse_rows
from pyhf_eft.results import correlation
from pyhf_eft.results.base import sheets_of
from pyhf_eft.results.kinds import global_fit
from pyhf_eft.results.sheet import HEPDATA
from pyhf_eft.workspace import covariance
from pyhf_eft.workspace.pyhf_model import deferred


def channels(count, bins, own=True, combine=False):
    """Each channel has two Monte Carlo errors in each bin, and with ``own`` its own parameters."""
    rng, spec = np.random.default_rng(0), workspace([])
    spec["channels"], spec["observations"] = [], []
    for k in range(count):
        signal, other = rng.uniform(50, 200, (2, bins))
        terms, mine = {"c": rng.normal(0, 0.2, bins), "c*c": np.full(bins, 0.05)}, k * own
        shape = {"hi_data": other * rng.uniform(1, 1.1, bins), "lo_data": 0.97 * other}
        first = [modifier("eftscale", "eft", terms), modifier("shapesys", f"mc{k}", 0.1 * signal)]
        second = [
            modifier("staterror", f"stat{k}", 0.08 * other),
            modifier("histosys", f"shape{mine // 2}", shape),
            modifier("normsys", f"norm{mine}", {"hi": 1.1, "lo": 0.95}),
            modifier("normfactor", "free"),
        ]
        if combine:
            first += [modifier("lognormal", f"log{k}", {"hi": 1.1, "lo": 0.95})]
            second += [modifier("binerror", f"error{k // 2}", np.ones(bins))]
            second[1] = modifier("morph", f"morph{k // 2}", shape)
        samples = [sample(f"signal{mine}", signal, *first), sample(f"other{mine}", other, *second)]
        spec["channels"].append({"name": f"ch{k}", "samples": samples})
        spec["observations"].append({"name": f"ch{k}", "data": rng.poisson(signal + other)})
    return spec


def growth(work, size):
    """How many times the memory of some work grows when its size is tripled."""
    peaks = []
    work(size)
    for one in (size, 3 * size):
        tracemalloc.start()
        work(one)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return peaks[1] / peaks[0]


@pytest.mark.parametrize("spec", [random_workspace(0), channels(3, 2), channels(3, 2, True, True)])
def test_a_deferred_model_is_pyhfs(spec, monkeypatch):
    data, eager = inputs(spec, clip_bin_data=0.0)
    monkeypatch.setattr(deferred, "_MAX_EAGER_ENTRIES", 10)
    again, model = inputs(spec, clip_bin_data=0.0)
    model = copy.deepcopy(pickle.loads(pickle.dumps(model)))
    assert isinstance(model.main_model, deferred.DeferredMainModel)
    assert again == data
    assert model.config.par_names == eager.config.par_names
    for setting in ("suggested_init", "suggested_bounds", "suggested_fixed"):
        assert getattr(model.config, setting)() == getattr(eager.config, setting)()
    pars = np.array(model.config.suggested_init()) + np.linspace(0, 0.1, model.config.npars)
    assert twice_nll(model, pars, data) == twice_nll(eager, pars, data)


def test_own_sample_names_take_memory_in_proportion_to_the_channels(monkeypatch):
    monkeypatch.setattr(deferred, "_MAX_EAGER_ENTRIES", 10)
    assert growth(lambda count: set_up(*inputs(channels(count, 4)), None), 12) < 4


@pytest.mark.parametrize("combine", [False, True])
@pytest.mark.parametrize("factorisation_speed", [1e-9, np.inf])
def test_a_sparse_jacobian_gives_the_fit_of_the_dense_one(
    combine, factorisation_speed, monkeypatch
):
    data, model = inputs(
        channels(8, 3, combine=combine), **{"clip_bin_data": 1.0} if combine else {}
    )
    dense = set_up(data, model, None)
    monkeypatch.setattr(sparse_rows, "MAX_SMALL_SIZE", 0)
    monkeypatch.setattr(sparse_block, "_FACTORISATION_SPEED", factorisation_speed)
    sparse = set_up(data, model, None)
    assert sparse.likelihood.layout.sparsity.omitted > dense.likelihood.layout.sparsity.omitted
    found = []
    for problem in (dense, sparse):
        likelihood, theta = problem.likelihood, problem.likelihood.nuisances.start
        # One pull is fixed, and the others meet a bound.
        limit = np.where(likelihood.nuisances.is_pull, 0.2, np.inf) * (np.arange(len(theta)) != 3)
        start, box = np.append(0.5, theta)[None], Box(theta - limit, theta + limit)
        rough = problem.fitter.rough(start, problem.box, problem.data, theta_box=box)
        best = problem.fitter.minima(start, problem.box, problem.data, retry=False)
        assert best.converged.all()
        fit = Fit(likelihood, best.x[0, :1], best.x[0, 1:], best.deviance[0])
        slopes = likelihood.deviance(fit.m[None], theta[None] + 0.01, problem.data[None])
        linear = fit.information
        found.append([rough.x, best.x, *slopes, linear.shared, linear.root, mean_shift(fit)])
    for expected, value in zip(*found, strict=True):
        assert value == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(("least", "precision"), [(1e-2, 1e-5), (1e-6, 1e-8)])
def test_the_root_of_a_large_correlation_is_as_precise_as_its_condition_needs(least, precision):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(210, 210)))[0]
    values = np.geomspace(least, 1, len(vectors))
    covariance = vectors * values @ vectors.T
    root, errors = information._correlation_root(np.linalg.cholesky(vectors / values @ vectors.T))
    assert errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=precision)
    expected = linalg.sqrtm(covariance / np.outer(errors, errors))
    assert np.abs(root - expected).max() < precision


def fitted(spec, **options):
    return pyhf_eft.fit(*inputs(spec), method="wilks", ends=False, **options)


def test_a_fit_with_several_errors_in_a_bin_has_the_covariance_and_bands_of_dense_algebra():
    data, model = inputs(channels(2, 2))
    result = pyhf_eft.fit(data, model, method="wilks", ends=False)
    best, steps = np.array(result.pars), 1e-4 * np.eye(len(result.pars))

    def second(a, b):
        corners = (twice_nll(model, best + move, data) for move in (a + b, a - b, b - a, -a - b))
        return np.dot(list(corners), [1, -1, -1, 1]) / (4 * 1e-4**2)

    expected = 2 * np.linalg.inv([[second(a, b) for a in steps] for b in steps])
    errors = np.array([one.error for one in result.parameters.values()])
    assert errors == pytest.approx(np.sqrt(expected.diagonal()), rel=1e-3)
    assert result.correlation == pytest.approx(expected / np.outer(errors, errors), abs=1e-3)
    rates = model.expected_actualdata
    slopes = np.transpose([rates(best + step) - rates(best - step) for step in steps]) / 2e-4
    band = np.sqrt(np.diag(slopes @ expected @ slopes.T))
    assert [one.postfit_error for one in result.yields] == pytest.approx(band, rel=1e-3)


def test_a_factored_correlation_is_the_whole_one_and_can_be_read_again(monkeypatch, tmp_path):
    spec = channels(3, 30)
    spec["measurements"][0]["config"]["parameters"] = [
        {"name": "free", "bounds": [[1.1, 2]], "inits": [1.2]},
        {"name": "norm1", "fixed": True},
    ]
    whole = fitted(spec)
    monkeypatch.setattr(correlation, "_MAX_WHOLE_SIZE", 10)
    fitted(spec).save(tmp_path / "fit.json")
    result = pyhf_eft.load_result(tmp_path / "fit.json")
    assert isinstance(result.correlation, correlation.FactoredCorrelation)
    assert np.isnan(whole.correlation).any()
    np.testing.assert_allclose(result.correlation, whole.correlation, atol=1e-7)
    np.testing.assert_allclose(result.correlation[-2], whole.correlation[-2], atol=1e-7)
    assert str(result) == str(whole)

    monkeypatch.setattr(global_fit, "_MAX_EXPORTED_CORRELATED", 20)
    table = sheets_of(result, HEPDATA)[-1]
    assert len(table.rows) == 6**2
    assert "6 of the 186 free parameters" in table.description

    damaged = result.to_dict()
    damaged["correlation"]["pairs"][0][1] = 10**6
    with pytest.raises(pyhf_eft.InputError):
        pyhf_eft.load_result(damaged)


def test_a_fit_and_its_file_take_memory_in_proportion_to_the_bins(monkeypatch):
    monkeypatch.setattr(correlation, "_MAX_WHOLE_SIZE", 10)

    def work(bins):
        return pyhf_eft.load_result(fitted(channels(1, bins)).to_dict())

    assert growth(work, 150) < 4


def test_a_file_that_could_not_be_read_again_is_not_written(monkeypatch, tmp_path):
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(pyhf_eft.InputError, match="could not be read again"):
        pyhf_eft.save(channels(1, 2), tmp_path / "large.json.gz")
    assert not list(tmp_path.iterdir())


def independent(bins):
    values = np.random.default_rng(0).normal(size=(2, bins))
    return {
        "observed": values[0],
        "sm": [0] * bins,
        "errors": [2] * bins,
        "terms": {"c": values[1]},
    }


CORRELATED = {
    "observed": [1, 2, 0],
    "sm": [0, 0, 0],
    "covariance": [[1, 0.5, 0.2], [0.5, 2, 0.3], [0.2, 0.3, 3]],
    "terms": {"c": [1, -2, 3]},
    "bins": ["u", "v", "w"],
}


def test_joined_measurements_with_blocks_are_those_with_one_matrix(monkeypatch):
    parts = independent(4), CORRELATED, independent(2), {**CORRELATED, "bins": ["x", "y", "z"]}
    whole = pyhf_eft.load(*parts)
    monkeypatch.setattr(covariance, "_MAX_JOINED_MATRIX_SIZE", 4)
    joined = pyhf_eft.load(pyhf_eft.load(*parts[:2]), pyhf_eft.load(*parts[2:]))
    assert [block["first"] for block in joined["blocks"]] == [4, 9]
    for gone in (["v"], ["u", "v", "w", "y"]):
        first, second = (build.drop_bins(one, gone) for one in (whole, joined))
        assert np.array_equal(first.covariance, second.covariance)
        assert fitted(second).pars == pytest.approx(fitted(first).pars)
    for change, cause in (({"first": 5}, "must start after"), ({"first": 8}, "its diagonal")):
        blocks = [joined["blocks"][0], joined["blocks"][1] | change]
        with pytest.raises(pyhf_eft.InputError, match=f"/blocks/1: .*{cause}"):
            pyhf_eft.load({**joined, "blocks": blocks})


def test_a_joined_and_edited_measurement_takes_memory_in_proportion_to_its_bins():
    def work(bins):
        return fitted(build.drop_bins(pyhf_eft.load(independent(bins), CORRELATED), ["v"]))

    assert growth(work, 1000) < 4
