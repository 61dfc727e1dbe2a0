import numpy as np
import pytest
from support import counting, gaussian, inputs, modifier, random_workspace, sample, workspace

import pyhf_eft
from pyhf_eft import InputError, InputWarning, build


def channels(spec, *names):
    """The same channel under several names."""
    for key in ("channels", "observations"):
        spec[key] = [{**spec[key][0], "name": name} for name in names]
    return spec


def bins(model):
    return [
        f"{name}[{i}]" for name, size in model.config.channel_nbins.items() for i in range(size)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_the_other_bins_keep_their_data_rates_and_constraints(seed):
    full = build.configure(random_workspace(seed), fix={"stat*": 1.01})
    data, model = inputs(full)
    last = f"ch9[{model.config.channel_nbins['ch9'] - 1}]"
    less, smaller = inputs(build.drop_bins(full, last))
    assert bins(smaller) == [name for name in bins(model) if name != last]
    noise = np.random.default_rng(seed).uniform(0.9, 1.1, model.config.npars)
    values = dict(zip(model.config.par_names, noise, strict=True))
    stays = [name != last for name in bins(model)]
    rates = smaller.expected_actualdata([values[name] for name in smaller.config.par_names])
    assert rates == pytest.approx(model.expected_actualdata(noise)[stays])
    assert less[: len(rates)] == list(np.array(data[: len(stays)])[stays])
    for name in smaller.config.auxdata_order:
        own, theirs = smaller.config.param_set(name), model.config.param_set(name)
        assert own.width() == pytest.approx(theirs.width()[: own.n_parameters])
        assert own.suggested_init == theirs.suggested_init[: own.n_parameters]


def test_settings_follow_a_staterror_across_channels():
    setting = {"name": "mc", "inits": [1.1, 1.2, 1.3, 1.4], "fixed": True}
    mc = modifier("staterror", "mc", [1.0, 2.0])
    spec = channels(counting([9, 9], [9.0, 8.0], {"c": 1}, mc, parameters=[setting]), "B", "A")
    model = build.drop_bins(spec, "B[0]").model()
    assert model.config.param_set("mc").suggested_init == [1.1, 1.2, 1.4]


@pytest.mark.parametrize(
    ("pattern", "left"),
    [
        ("SR[1]", {"CR": 2, "SR": 1, "SR1": 2}),
        ("SR*[1]", {"CR": 2, "SR": 1, "SR1": 1}),
        ("SR*", {"CR": 2}),
        ("SR[*]", {"CR": 2, "SR1": 2}),
        ("SR1", {"CR": 2, "SR": 2}),
    ],
)
def test_patterns_of_bins(pattern, left):
    spec = channels(counting([9, 9], [9.0, 8.0], {"c": [1, 2]}), "SR", "SR1", "CR")
    assert build.drop_bins(spec, pattern).channel_nbins == left


def test_a_measurement_keeps_the_covariance_of_the_rest():
    correlation = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    spec = gaussian(
        [1, 2, 3], {"c": [4, 5, 6], "c*c": 1}, errors=[1, 2, 3], correlation=correlation
    )
    less = build.drop_bins(spec, "bin 1")
    assert less.covariance == pytest.approx(np.array([[1, 0.6], [0.6, 9]]))
    assert (less["bins"], less["terms"]) == (["bin 0", "bin 2"], {"c": [4, 6], "c*c": 1})


def test_what_cannot_be_dropped():
    spec = channels(counting([9, 9], [9.0, 8.0], {"c": 1}, modifier("shapefactor", "f")), "A", "B")
    for patterns, message in [("A[2]", "unknown bin"), ("*", "no bin is left"), ("A[0]", "ties")]:
        with pytest.raises(InputError, match=message):
            build.drop_bins(spec, patterns)
    assert build.drop_bins(spec, "*[0]").model().config.param_set("f").n_parameters == 1


def test_stat_only_is_the_model_without_its_systematics():
    lumi = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.1], "bounds": [[0, 2]], "inits": [1.3]}
    free, terms = modifier("normfactor", "k"), {"c": [0.0, 0.2], "c*c": [0.0, 0.1]}
    systematics = [
        modifier("lumi", "lumi"),
        modifier("normsys", "n", {"hi": 1.2, "lo": 0.9}),
        modifier("histosys", "h", {"hi_data": [99, 60], "lo_data": [95, 45]}),
        modifier("staterror", "mc", [5.0, 0.0]),
        modifier("shapesys", "s", [7.0, 9.0]),
    ]
    spec = counting([110, 70], [100.0, 50.0], terms, free, *systematics, parameters=[lumi])
    nominal = build.configure(spec, stat_only=True, at_nominal=True)
    held = pyhf_eft.interval(*inputs(nominal), expected=False)
    bare = pyhf_eft.interval(*inputs(counting([110, 70], [100.0, 50.0], terms, free)))
    assert np.ravel(held.intervals) == pytest.approx(np.ravel(bare.intervals), rel=1e-6)
    with pytest.raises(InputError, match="statistical part is not known"):
        build.configure(gaussian([1], {"c": 1}), stat_only=True)


def test_patterns_of_parameters():
    systematics = [modifier("normsys", f"jes_{i}", {"hi": 1.1, "lo": 0.9}) for i in range(4)]
    held = [{"name": "jes_2", "fixed": True, "inits": [0.7]}]
    mc = modifier("staterror", "mc", [1.0])
    spec = counting([9], [9.0], {"c": 1, "d": 1}, *systematics, mc, parameters=held)
    config = build.configure(spec, fix={"jes_0": 0.5, "jes_[012]": None, "d": None}).model().config
    rows = zip(config.par_names, config.suggested_init(), config.suggested_fixed(), strict=True)
    fixed = {name: value for name, value, is_fixed in rows if is_fixed}
    assert fixed == {"jes_0": 0.5, "jes_1": 0.0, "jes_2": 0.7, "d": 0.0}
    for pattern, message in [("jer*", "unknown parameter"), ("mc[0]", "all bins of 'mc' or none")]:
        with pytest.raises(InputError, match=message):
            build.configure(spec, fix={pattern: None})


def test_one_block_of_terms_serves_every_channel():
    spec = channels(workspace([9, 9], sample("s", [8.0, 4.0])), "A", "B")
    model = build.attach(spec, "s", {"c": [0.5, 0.25]}, units="relative").model()
    assert model.expected_data([1.0]).tolist() == [12, 5, 12, 5]
    with pytest.warns(InputWarning, match="same numbers of events in each of A, B"):
        build.attach(spec, "s", {"c": [4, 1]}, units="events")
