import numpy as np
import pytest
from support import PUBLISHED, counting, gaussian, modifier, sample, shared, workspace

import pyhf_eft
from pyhf_eft import InputError, InputWarning


def scaled(terms, *modifiers, **options):
    return counting([10, 12], [10.0, 11.0], terms, *modifiers, **options)


def sharing(background, template, error, monomial):
    return workspace(
        [400],
        sample("bkg", [background], modifier("staterror", "stat", [0.1 * background])),
        sample(
            "eft", [template], modifier("eftterm", monomial), modifier("staterror", "stat", [error])
        ),
    )


def covariance(matrix):
    return {"observed": [1, 2], "sm": [1, 2], "covariance": matrix, "terms": {"c": 1}}


BAD = [
    (scaled({"c": [1, 2, 3]}), r"modifiers/0 \(eftscale 'eft' of sample 'sm'.*3 values for 2 bins"),
    (scaled({"c": [1, np.nan]}), "data/c/1: NaN"),
    (scaled({"c": "0.1"}), "data/c: '0.1' is not of type"),
    (scaled({"c+d": 1}), "malformed monomial"),
    (scaled({"c*d": 1, "d*c": 1}), "'c.d' and 'd.c' are the same term"),
    (scaled({"c": 1}, modifier("eftscale", "eft", {"d": 1})), "keep only the last"),
    (scaled({"c": 1}, modifier("eftterm", "c*d"), modifier("eftterm", "d*c")), "this term twice"),
    (scaled({"c": 1}, modifier("normfactor", "c")), "named like the normfactor"),
    (
        scaled({"c": 1}, modifier("normsys", "n", {"hi": 1.1, "lo": 0})),
        "'lo' is 0 but must be positive",
    ),
    (
        scaled({"c": 1}, modifier("normsys", "n", {"hi": 1.1})),
        "modifiers/1/data: 'lo' is a required",
    ),
    (
        scaled({"c": 1}, modifier("histosys", "h", {"hi_data": [1], "lo_data": [1, 2]})),
        "'hi_data' has 1",
    ),
    (scaled({"c": 1}, modifier("eftscal", "x")), "did you mean 'eftscale'"),
    (scaled({"c": 1}, modifier("lumi", "lumi")), "lumi modifier needs"),
    (scaled({"cHW": 1}, poi="cHWB"), "unknown coefficient 'cHWB'; did you mean 'cHW'"),
    (scaled({"c": 1}, parameters=[{"name": "C", "fixed": False}]), "did you mean 'c'"),
    (scaled({"c": 1}, parameters=[{"name": "c", "bounds": [[1, 0]]}]), r"must be \[low, high\]"),
    (scaled({"a": 1}, poi="a", parameters=[{"name": "aa", "bounds": [[0, 1]]}]), "mean 'a'"),
    (scaled({"c": 1}, modifier("shapesys", "s", [1, -1])), "bin 1 has a negative uncertainty"),
    (counting([1], [1.0, 2.0], {"c": 1}), "/observations/0/data.*1 values for 2 bins"),
    (counting([-1], [1.0], {"c": 1}), "negative count"),
    (workspace([1], sample("a", [1.0]), sample("a", [1.0])), "'a' is used 2 times"),
    (covariance([[1, 2], [2, 1]]), "/covariance: not positive definite"),
    (covariance([[1, 0.5], [0, 1]]), "/covariance/0/1: not symmetric"),
    (covariance([[1, 0], [0]]), "/covariance/1: 1 values"),
    (gaussian([1, 2], {"c": 1}, correlation=[[100, 20], [20, 100]]), "diagonal must be 1"),
    (gaussian([1], {"c": 1}, covariance=[[1]]), "either 'covariance'"),
    (gaussian([1], {"c": 1}, bin=["a"]), "did you mean 'bins'"),
    (gaussian([1], {"cW": 1}, parameters=[{"name": "cw"}]), "did you mean 'cW'"),
]


@pytest.mark.parametrize(("spec", "message"), BAD, ids=[message[:30] for _, message in BAD])
def test_bad_input_names_its_cause(spec, message):
    with pytest.raises(InputError, match=f"^input: .*{message}"):
        pyhf_eft.load(spec).model()


def test_dropped_staterror_names_the_bin():
    negative = sample("fakes", [5.0, -40.0], modifier("staterror", "own", [1.0, 8.0]))
    signal = sample("s", [5.0, 5.0], modifier("eftterm", "c"))
    spec = workspace([400, 400], sample("bkg", [400.0, 400.0]), negative, signal)
    (text,) = pyhf_eft.load(spec).model().notes
    assert "the staterror 'own' in channel 'SR' for 'fakes' in bin 1" in text


@pytest.mark.parametrize("monomial", ["c", "c*c"])
def test_a_shared_staterror_is_split_only_where_that_matters(monomial):
    # pyhf's relative error would be hypot(40, 30) / (400 + 600), which is 20 of the SM's 400
    # events.
    split = pyhf_eft.load(sharing(400, 600, 30, monomial)).model()
    assert split.config.param_set("stat").width() == pytest.approx([0.1])
    background = sample("b", [400.0], modifier("staterror", "stat", [4.0]))
    signal = sample(
        "s", [10.0], modifier("eftterm", monomial), modifier("staterror", "stat", [0.5])
    )
    shared = pyhf_eft.load(workspace([400], background, signal)).model()
    assert shared.config.param_set("stat").width() == pytest.approx([np.hypot(4, 0.5) / 410])


def test_the_published_1lbb_signal_as_a_square():
    spec = dict(pyhf_eft.load(*(shared(f"data/{name}") for name in PUBLISHED["1Lbb"])))
    stock = pyhf_eft.load(spec).model()
    poi = stock.config.poi_name
    for channel in spec["channels"]:
        for item in (m for one in channel["samples"] for m in one["modifiers"]):
            if item["name"] == poi:
                item.update(modifier("eftterm", "c*c"))
    spec["measurements"][0]["config"]["poi"] = "c"
    loaded = pyhf_eft.load(spec)
    model = loaded.model()
    # Sharing changes the variance of one bin by 11%, so the signal gets its own error there.
    assert set(model.config.parameters) - set(stock.config.parameters) > {"c"}
    options = {"test_stat": "qtilde", "method": "asymptotic"}
    ours = pyhf_eft.hypotest(np.sqrt(0.6), loaded.data(model), model, **options)
    assert ours == pytest.approx(
        pyhf_eft.hypotest(0.6, loaded.data(stock), stock, **options), rel=0.05
    )


@pytest.mark.parametrize("text", ["cW²", "cW·cW", "cW × cW", "cW⋅cW", "cW∗cW"])
def test_spellings_of_a_square(text):
    assert list(pyhf_eft.load(gaussian([1], {text: 1})).terms) == [("cW", "cW")]


def test_superscripts_within_a_product_or_a_name():
    terms = pyhf_eft.load(gaussian([1], {"a²b": 1, "cHq⁽³⁾": 1})).terms
    assert list(terms) == [("a", "a", "b"), ("cHq⁽³⁾",)]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cw*cw", "differ only in case.*cW and cw"),
        ("SM", "'SM' counts as a coefficient"),
        ("cW_cW", "look like terms.*cW_cW"),
        ("quad_cW", "look like terms.*quad_cW"),
        ("cHq³", "cHq³ is read as a power"),
    ],
)
@pytest.mark.parametrize("make", [scaled, lambda terms: gaussian([1], terms)])
def test_doubtful_names(make, name, message):
    with pytest.warns(InputWarning, match=message):
        pyhf_eft.load(make({"cW": 1, name: 1}))


def test_a_warning_lists_only_a_few_places():
    templates = [
        sample(f"t{i}", [-1.0] * 50, modifier("staterror", f"own{i}", [1.0] * 50))
        for i in range(50)
    ]
    (text,) = pyhf_eft.load(workspace([1] * 50, *templates)).model(poi_name=None).notes
    assert "and 42 more" in text
    assert len(text) < 1200


def test_forms_of_a_covariance_agree():
    clean = pyhf_eft.load(covariance([[4.0, 1.2], [1.2, 9.0]])).covariance
    assert pyhf_eft.load(covariance([[4.0, 1.201], [1.199, 9.0]])).covariance == pytest.approx(
        clean
    )
    spec = gaussian([1, 2], {"c": 1}, errors=[2, 3], correlation=[[1, 0.2], [0.2, 1]])
    assert pyhf_eft.load(spec).covariance == pytest.approx(clean)
