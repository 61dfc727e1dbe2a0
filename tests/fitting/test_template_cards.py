"""Fits of datacards with many templates, whose Monte Carlo errors are solved for in closed form."""

import warnings

import numpy as np
import pyhf
import pytest
import support
from benchmarks.top_card import TopCard
from scipy import optimize
from support import modifier, sample, workspace

import pyhf_eft
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.importers import combine


def three_errors(rng, count):
    """One bin in which templates cancel, each with its own error. Some errors have tight bounds."""
    sizes = rng.lognormal(0.0, 1.0, 3)
    samples = [
        sample(f"s{i}", [nominal], modifier("binerror", f"e{i}", [size]))
        for i, (nominal, size) in enumerate(zip((20.0, -14.0, 3.0), sizes, strict=True))
    ]
    samples[1]["modifiers"].append(modifier("eftscale", "eft", {"c": 1.0}))
    spec = workspace([count], *samples, poi="c")
    bounds = [[-7.0, 7.0], [-7.0, 7.0], [-rng.uniform(0.3, 2), rng.uniform(0.3, 2)]]
    settings = [{"name": f"e{i}", "bounds": [pair]} for i, pair in enumerate(bounds)]
    spec["measurements"][0]["config"]["parameters"] = settings
    return pyhf_eft.load(spec), sizes, bounds


@pytest.mark.parametrize("count", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SciPy 1.11
def test_one_evaluation_finds_the_best_bin_errors(seed, count):
    rng = np.random.default_rng(seed)
    loaded, sizes, bounds = three_errors(rng, count)
    model, c, aux = loaded.model(), rng.uniform(-0.5, 0.7), rng.uniform(-0.3, 0.3, 3)
    problem = set_up([count, *aux], model, "c")
    effects, mean = sizes * [1, 1 + c, 1], 23 - 14 * (1 + c)

    def deviance(theta):
        rate = mean + effects @ theta
        return 2 * (rate - count * np.log(max(rate, 1e-300))) + np.sum((theta - aux) ** 2)

    positive = {"type": "ineq", "fun": lambda theta: mean + effects @ theta - 1e-9}
    expected = optimize.minimize(
        deviance, np.transpose(bounds)[1], bounds=bounds, constraints=positive, tol=1e-13
    )
    start, box = np.array([[c, 3.0, -2.0, 0.1]]), problem.box.fixing(problem.mask, np.array([c]))
    found = problem.fitter.rough(start, box, problem.data, max_evaluations=1)
    assert found.x[0, 1:] == pytest.approx(expected.x, abs=1e-5)


def test_a_datum_beyond_the_bounds_of_its_error_is_still_fitted():
    loaded, _, _ = three_errors(np.random.default_rng(0), 30.0)
    model, data = loaded.model(), [30.0, 0.2, -0.4, -3.0]
    theirs = pyhf.infer.mle.fixed_poi_fit(0.0, data, model, tolerance=1e-12)
    problem = set_up(data, model, "c")
    box = problem.box.fixing(problem.mask, np.zeros(1))
    ours = problem.fitter.minima(np.zeros((1, 4)), box, problem.data)
    assert problem.pars(ours.x[0, :1], ours.x[0, 1:]) == pytest.approx(theirs, abs=1e-4)


def test_templates_and_a_scaling_are_the_same_likelihood(tmp_path):
    card = TopCard(coefficients=3, signals=2, channels=3, bins=10, shapes=2, norms=4)
    scaled, scaling = card.write_scaled(tmp_path)
    loaded = combine(scaled, scaling=scaling), combine(card.write_templates(tmp_path))
    # With one coefficient, most templates have the weight 0 and are left out of the likelihood.
    for profile in ((), "all"):
        options = {"profile": profile, "method": "wilks"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pyhf_eft.EFTWarning)
            first, second = (
                pyhf_eft.test_point(one.data(one.model()), one.model(), {"c0": 2.0}, **options).q
                for one in loaded
            )
        assert first == pytest.approx(second, abs=1e-6)
        assert first > 0.1


@pytest.mark.filterwarnings("ignore::pyhf_eft.EFTWarning")
def test_the_ww_card_reaches_its_lowest_minimum():
    """An independent fit with BFGS reaches 20.13, near these coefficients; 25.5 is a trap."""
    pytest.importorskip("uproot")
    loaded = combine(support.shared("data/cards/ww/datacard.txt"))
    model = loaded.model()
    result = pyhf_eft.fit(loaded.data(model), model, poi="cW", profile="all", method="asymptotic")
    assert result.goodness_of_fit.statistic <= 20.0
    values = [result.parameters[name].value for name in ("cHDD", "cHl3", "cll1")]
    assert values == pytest.approx([-159, -24, -56], rel=0.03)
    assert set(result.parameters) == set(model.config.par_names)
