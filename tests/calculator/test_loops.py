"""Loops of ``hypotest``, whose values share one method and one pool of toys."""

import numpy as np
import pyhf
import pytest
from scipy import stats
from support import case, counting, inputs, modifier

import pyhf_eft
from pyhf_eft import Method
from pyhf_eft.hypothesis.toys.job import ToyJob

#: Few events, which a systematic smears so that the p-value has no jumps.
SMOOTH = counting(
    [7, 4],
    [6.0, 3.0],
    {"c": [0.2, 0.0], "c*c": [0.1, 1.0]},
    modifier("normsys", "norm", {"hi": 1.2, "lo": 0.8}),
)
METHOD = Method(progress=False)


def cls_at(values, pair, method=METHOD):
    return np.array([float(pyhf_eft.hypotest(c, *pair, method=method)) for c in values])


def test_a_fine_scan_is_smooth_and_costs_a_few_single_tests(monkeypatch):
    fitted, fits = [], ToyJob.fits
    monkeypatch.setattr(
        ToyJob, "fits", lambda job, data: fitted.append(len(data)) or fits(job, data)
    )
    values = np.linspace(1.0, 2.0, 101)
    cls = cls_at(values, inputs(SMOOTH))
    assert cls[-1] < 0.05 < 0.2 < cls[0]
    # Toys drawn anew for each value would give steps of 0.06σ from their noise alone.
    steps = np.diff(stats.norm.isf(cls / 2))
    assert np.median(np.abs(steps - np.median(steps))) < 0.015
    assert steps.min() > -0.04
    assert sum(fitted) < 5 * METHOD.toys


def test_the_order_of_the_calls_does_not_matter():
    values = [0.4, 1.5, -1.2, 1.45]
    forward, backward = cls_at(values, inputs(SMOOTH)), cls_at(values[::-1], inputs(SMOOTH))
    assert forward == pytest.approx(backward[::-1], rel=1e-3)


@pytest.mark.parametrize("c", [-1.3, 0.9, 1.45])
def test_shared_toys_agree_with_plain_ones_at_the_value_itself(c):
    pair, options = inputs(SMOOTH), {"return_tail_probs": True}
    count = 6000
    _, shared = pyhf_eft.hypotest(c, *pair, method=Method(toys=count, progress=False), **options)
    _, plain = pyhf_eft.hypotest(c, *pair, method=Method("toys", toys=count, seed=1), **options)
    plain, toys = np.array(plain), count * np.array([1.0, 0.3])
    assert np.all(
        np.abs(shared - plain) < 3.5 * np.sqrt(plain * (1 - plain) * (1 / count + 1 / toys))
    )


def test_the_method_does_not_flip_within_a_loop():
    # The assumptions hold at the SM, and fail where the interference has emptied the second bin.
    pair = inputs(counting([400, 20], [400.0, 60.0], {"c": [0.02, -1.6], "c*c": [0.0, 0.7]}))
    tests = (
        pyhf_eft.hypotest(c, *pair, method=METHOD, return_calculator=True)
        for c in (0.0, -0.1, 0.3, 0.55, 0.8)
    )
    assert {calculator.method_used for _, calculator in tests} == {"toys"}


def test_the_root_finder_of_pyhf_converges_on_the_limit():
    pair = inputs(SMOOTH)

    def excess(c):
        return float(pyhf.infer.hypotest(c, *pair, calctype="eft", track_progress=False)) - 0.05

    pyhf_eft.register()
    root, result = pyhf.infer.intervals.upper_limits.toms748(
        excess, 0.5, 2.0, k=2, xtol=2e-12, rtol=1e-4, full_output=True
    )
    limit = pyhf_eft.limit(*pair, method=METHOD, expected=False).observed
    assert result.converged
    assert result.function_calls < 20
    assert abs(excess(root)) < 0.002
    assert abs(root - limit.upper) < 3 * np.sqrt(2) * limit.upper_error


@pytest.mark.parametrize("seed", [3, 6])
def test_toys_reach_the_q_at_the_far_end_of_a_cell(seed):
    # Here q is 13, and the toys that these seeds give for q = 10 at the site do not reach that.
    pair, method = case("tutorial"), Method(seed=seed, progress=False)
    _, (shared, _) = pyhf_eft.hypotest(-0.68, *pair, method=method, return_tail_probs=True)
    direct = pyhf_eft.test_point(*pair, {"cW": -0.68}, method=method)
    assert abs(shared - direct.pvalue) < 3 * np.sqrt(2) * direct.pvalue_error
