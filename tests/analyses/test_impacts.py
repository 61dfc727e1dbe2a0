import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from support import EXAMPLES, counting, gaussian, inputs, modifier, pyhf_minimum

import pyhf_eft
from pyhf_eft import build
from pyhf_eft.analyses.diagnostics.moved_sets import KnownSet


def normsys(name, size):
    return modifier("normsys", name, {"hi": 1 + size, "lo": 1 - size})


def two_minima(count):
    """At 119 events, the hump of q between the minima is about at the critical value."""
    terms = {"c": [0.03, 0.0], "c*c": [0.4, 0.05]}
    nuisances = normsys("big", 0.08), normsys("small", 0.003), normsys("mid", 0.02)
    return counting([count, 400], [100.0, 400.0], terms, *nuisances)


@pytest.mark.parametrize("count", [105, 119])
def test_each_set_is_that_of_the_model_with_the_parameter_fixed(count):
    spec = two_minima(count)
    result = pyhf_eft.impacts(*inputs(spec))
    ends = np.ravel(result.intervals)
    for one in result.impacts:
        for varied, sign in ((one.held, 0), (one.up, 1), (one.down, -1)):
            fixed = build.configure(spec, fix={one.name: one.value + sign * one.error})
            direct = np.ravel(pyhf_eft.interval(*inputs(fixed), expected=False).intervals)
            assert np.ravel(varied.intervals) == pytest.approx(direct, abs=1e-4)
            shifts = varied.lower_shift, varied.upper_shift
            assert shifts == pytest.approx(direct[[0, -1]] - ends[[0, -1]], abs=1e-4)
    assert result.impacts[-1].name == "small"


def test_an_end_against_pyhf_alone():
    data, model = inputs(two_minima(105))
    big = pyhf_eft.impacts(data, model, method="wilks", only="big").impacts[0]
    names = model.config.par_names

    def lowest(c, free):
        start = [{"c": c, "big": big.value + big.error}.get(name, 0.0) for name in names]
        return pyhf_minimum(
            model, data, start, [n == "big" or (n == "c" and not free) for n in names]
        )

    level = min(lowest(c, True) for c in (-0.4, 0.4)) + stats.chi2.isf(0.05, 1)
    end = optimize.brentq(lambda c: lowest(c, False) - level, 0.4, 2, xtol=1e-6)
    assert big.up.intervals[-1][1] == pytest.approx(end, abs=1e-4)


def test_groups_and_patterns():
    stock = build.configure(EXAMPLES / "stock.json", fix={"mu": 1})
    workspace = build.attach(stock, "WW", EXAMPLES / "terms.yaml")
    groups = {"MC": "staterror_SR", "theory": ["*_xsec", "qcd_scale"]}
    result = pyhf_eft.impacts(
        None, workspace.model(), groups=groups, only="staterror_SR[3]", blind=True
    )
    assert [one.name for one in result.impacts] == ["staterror_SR[3]"]
    assert [len(one.members) for one in result.groups] == [4, 3, 7]
    # On Asimov data the fitted values are the nominal ones.
    stat = pyhf_eft.interval(None, workspace.model(), stat_only=True, blind=True)
    assert np.ravel(result.groups[-1].held.intervals) == pytest.approx(np.ravel(stat.intervals))
    with pytest.raises(pyhf_eft.InputError, match="did you mean 'qcd_scale'"):
        pyhf_eft.impacts(None, workspace.model(), groups={"x": "qcd_scal"}, blind=True)


def test_an_end_that_comes_or_goes_has_no_shift():
    free = {"name": "k", "bounds": [[0, 1e6]]}
    spec = counting([100], [100.0], {"c*c": 0.1}, modifier("normfactor", "k"), parameters=[free])
    result = pyhf_eft.impacts(*inputs(spec), method="wilks")
    assert result.intervals == ((-np.inf, np.inf),)
    held = result.impacts[0].held
    assert np.isfinite(held.intervals).all()
    assert np.isnan([held.lower_shift, held.upper_shift]).all()
    assert "unbounded" in repr(result)


def test_a_failed_fit_is_reported_and_a_checkpoint_resumes(monkeypatch, tmp_path):
    arguments, method = inputs(two_minima(105)), pyhf_eft.Method(checkpoint=tmp_path / "kept")
    whole = pyhf_eft.impacts(*arguments, method=method)

    def fail(*arguments):
        raise pyhf_eft.FitError("it did not converge")

    monkeypatch.setattr(KnownSet, "followed", fail)
    assert pyhf_eft.impacts(*arguments, method=method) == whole
    result = pyhf_eft.impacts(*arguments, only="big")
    assert result.impacts[0].up is None
    assert "with big, all constrained fixed. The first cause: it did" in result.warnings[-1]


def test_a_worker_gives_the_same(monkeypatch):
    def elsewhere(work, tasks, jobs, client):
        yield from enumerate(map(pickle.loads(pickle.dumps(work)), tasks))

    arguments = inputs(two_minima(105))
    here = pyhf_eft.impacts(*arguments, only="big")
    monkeypatch.setattr("pyhf_eft.execution.runner.run_tasks", elsewhere)
    assert pyhf_eft.impacts(*arguments, only="big", method=pyhf_eft.Method(client="mock")) == here


def test_a_model_without_nuisance_parameters_is_refused():
    with pytest.raises(pyhf_eft.InputError, match="no free nuisance parameter"):
        pyhf_eft.impacts(*inputs(gaussian([1], {"c": 1})))
