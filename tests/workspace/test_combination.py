import json

import numpy as np
import pyhf
import pytest
from support import ROOT, counting, gaussian, inputs, modifier, notes

import pyhf_eft
from pyhf_eft import InputError, InputWarning

A, B = (ROOT / f"tests/faults/combine_{name}.json" for name in "ab")


def part(channel, terms, *modifiers, measurement="fit", **options):
    spec = counting([105, 48], [100.0, 50.0], terms, *modifiers, **options)
    spec["channels"][0]["name"] = spec["observations"][0]["name"] = channel
    spec["measurements"][0]["name"] = measurement
    return spec


def settings(loaded):
    return loaded["measurements"][0]["config"]["parameters"]


def q(loaded, c):
    """−2 ln L at c less that at 0, with the nuisance parameters profiled."""
    tests = (pyhf_eft.test_point(*inputs(loaded), {"c": x}, method="wilks") for x in (c, 0))
    return next(tests).q - next(tests).q


@pytest.mark.parametrize("files", [(A, B), (B, A)])
def test_the_settings_of_every_file_count(files):
    with pytest.warns(InputWarning, match="which they share, as in pyhf: sys. .*--independent"):
        loaded = pyhf_eft.load(*files)
    (ends,) = pyhf_eft.interval(*inputs(loaded), poi="cA").intervals
    assert ends == pytest.approx((0.59, 2.03), abs=0.005)
    assert loaded.model("first").spec == loaded.model("m").spec


def test_pyhfs_own_combine_says_what_its_default_lacks():
    with pytest.warns(InputWarning, match="'first' lacks .* settings for k, cA"):
        pyhf_eft.Workspace.combine(pyhf_eft.load(A), pyhf_eft.load(B), join="outer")


def test_a_default_that_changes_is_named():
    first = json.loads(A.read_text())
    settings(first).append({"name": "cB", "fixed": False})
    with pytest.warns(InputWarning, match="default measurement is 'm'.*would use 'first'"):
        pyhf_eft.load(first, B, independent=True)


def test_other_pois_and_measurement_names():
    bounds = {"name": "b", "bounds": [[0, 1]]}
    loaded = pyhf_eft.load(
        part("A", {"a": 0.1, "b": 0.2}, poi="a", parameters=[{"name": "b", "fixed": False}]),
        part("B", {"b": 0.1}, poi="b", parameters=[bounds], measurement="other"),
    )
    assert (loaded.model().config.poi_name, settings(loaded)) == (None, [bounds | {"fixed": False}])


def test_settings_that_disagree_are_refused():
    parts = [
        part(name, {"c": 0.1}, parameters=[{"name": "c", "bounds": [[0, high]]}])
        for name, high in (("A", 1), ("B", 2))
    ]
    with pytest.raises(InputError, match="of 'c' disagree in 'bounds'"):
        pyhf_eft.load(parts)


def test_independent_likelihoods_multiply():
    modifiers = modifier("normsys", "n", {"hi": 1.1, "lo": 0.9}), modifier("shapesys", "s", [9, 4])
    held = [{"name": "n", "fixed": True, "inits": [0.5]}]
    first = part("A", {"c": [0.1, 0.2]}, *modifiers, parameters=held)
    second = part("B", {"c": [0.3, -0.1]}, *modifiers)
    both = pyhf_eft.load(first, second, independent=True)
    assert set(both.model().config.parameters) == {"c", "n_1", "n_2", "s_1", "s_2"}
    assert q(both, 1) == pytest.approx(q(first, 1) + q(second, 1), abs=1e-5)


def test_independent_luminosities():
    def with_lumi(name, sigma):
        lumi = {"auxdata": [1], "sigmas": [sigma], "bounds": [[0.9, 1.1]], "inits": [1]}
        settings = [{"name": "lumi", **lumi}]
        return part(name, {"c": [0.1, 0.2]}, modifier("lumi", "lumi"), parameters=settings)

    first, second = with_lumi("A", 0.017), with_lumi("B", 0.025)
    with notes("becomes a normsys"):
        both = pyhf_eft.load(first, second, independent=True)
    assert q(both, 1) == pytest.approx(q(first, 1) + q(second, 1), abs=2e-3)


def test_a_signal_strength_stays_shared():
    parts = [part(name, {"c": 0.1}, modifier("normfactor", "mu"), poi="mu") for name in "AB"]
    assert pyhf_eft.load(parts, independent=True) == pyhf_eft.load(parts)


@pytest.mark.parametrize("make", [part, lambda name, terms: gaussian([1], terms)])
def test_names_that_differ_in_case_across_files(make):
    with pytest.warns(InputWarning, match="differ only in case.*cW and cw"):
        pyhf_eft.load(make("A", {"cW": 1}), make("B", {"cw": 1}))


def test_third_party_modifiers_combine_and_prune():
    builder, applier = pyhf.modifiers.histfactory_set["normfactor"]
    first = part("A", {"c": 0.1}, modifier("custom", "k"))
    loaded = pyhf_eft.load(first, part("B", {"c": 0.2}), validate=False).prune(channels=["B"])
    assert loaded["channels"] == first["channels"]

    class Applier(applier):
        name = "custom"

    model = pyhf_eft.load(first, part("B", {"c": 0.2}), validate=False).model(
        modifier_set={"custom": (builder, Applier)}
    )
    assert (model.config.channels, set(model.config.parameters)) == (["A", "B"], {"c", "k"})


def normalised(bins=slice(None), terms=(0.03, -0.01, -0.02)):
    shares = np.array([0.5, 0.3, 0.2])
    covariance = (np.diag(shares) - np.outer(shares, shares)) / 700
    return {
        "observed": np.array([0.52, 0.27, 0.21])[bins],
        "sm": shares[bins],
        "covariance": covariance[bins, bins],
        "terms": {"c": np.array(terms)[bins], "c*c": np.array([-0.01, 0.0, 0.01])[bins]},
    }


def test_a_singular_covariance_is_the_same_as_leaving_out_a_bin():
    data, model = inputs(normalised())
    assert "null directions, 1 of 3" in model.notes[0]
    fewer = inputs(normalised(slice(2)))
    assert np.array(pyhf_eft.interval(data, model).intervals) == pytest.approx(
        np.array(pyhf_eft.interval(*fewer).intervals), abs=1e-4
    )
    assert model.logpdf([1.0], data) - model.logpdf([0.0], data) == pytest.approx(
        fewer[1].logpdf([1.0], fewer[0]) - fewer[1].logpdf([0.0], fewer[0])
    )
    toys = pyhf_eft.Method("toys", toys=2000)
    sampled = pyhf_eft.test_point(data, model, {"c": 1}, method=toys)
    exact = pyhf_eft.test_point(*fewer, {"c": 1})
    assert sampled.pvalue == pytest.approx(exact.pvalue, abs=4 * sampled.pvalue_error)


@pytest.mark.parametrize("shift", [-1e-8, 1e-8])
def test_terms_that_break_the_normalisation_are_named(shift):
    spec = normalised(terms=(0.03, 0.01, 0.02))
    spec["covariance"] += shift * np.eye(3)  # as rounding does, in either direction
    with pytest.warns(InputWarning):
        note = pyhf_eft.load(spec).model().notes[-1]
    assert "terms c act along the null directions" in note
