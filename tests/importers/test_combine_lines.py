"""Formulas, edits, rarer constraints and several cards, against formulas and equivalent cards."""

import json
import math

import numpy as np
import pytest
import support
from click.testing import CliRunner
from datacards import write_histograms
from scipy import optimize, special, stats

import pyhf_eft
from pyhf_eft import InputError, InputWarning
from pyhf_eft.cli import main
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.importers import combine
from pyhf_eft.importers.combine_card.histograms import root_file

ONE_BIN = "bin a\nobservation 30\nbin a a\nprocess s b\nprocess 0 1\nrate 4 20\n"
TWO_BINS = "bin a b\nobservation 5 7\nbin a a b b\nprocess s t s t\nprocess 0 1 0 1\nrate 1 4 2 6\n"
ABCD = """bin A B C D
observation 25 50 100 500
bin A A B C D
process s b b b b
process 0 1 1 1 1
rate 3 1 1 1 1
alpha rateParam A b {formula}
beta rateParam B b 50
gamma rateParam C b 100
delta rateParam D b 500
"""
SHAPED = "shapes * * h.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC\n" + (
    "bin a\nobservation -1\nbin a a\nprocess s b\nprocess 0 1\nrate -1 -1\n"
)
HISTOGRAMS = {"data_obs": [14, 9], "s": [1, 3], "b": [10, 6], "b_xUp": [12, 5], "b_xDown": [7, 7]}


@pytest.fixture
def write(tmp_path):
    def write(text, name="card.txt"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        if "h.root" in text:
            write_histograms(path.parent / "h.root", {f"a/{k}": v for k, v in HISTOGRAMS.items()})
        return path

    return write


def yields_at(workspace, **values):
    model = workspace.model()
    pars = np.array(model.config.suggested_init())
    for name, value in values.items():
        pars[model.config.par_slice(name)] = value
    return model.expected_actualdata(pars)


def assert_profile(workspace, deviance, start, bounds=None):
    """Our compiled q differs between two values of r as that of the formula does."""
    model, values = workspace.model(), (0.0, 6.0)
    assert set_up(workspace.data(model), model, None).likelihood.analytic
    ours = [
        pyhf_eft.test_point(workspace.data(model), model, {"r": r}, method="wilks").q
        for r in values
    ]
    options = {"method": "Nelder-Mead", "bounds": bounds, "tol": 1e-10}
    theirs = [optimize.minimize(deviance, start, (r,), **options).fun for r in values]
    assert ours[1] - ours[0] == pytest.approx(theirs[1] - theirs[0], abs=1e-5)


def poisson(counts, rates):
    return 2 * np.sum(special.kl_div(counts, rates))


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("(@0*@1/@2) beta,gamma,delta", lambda b, g, d: b * g / d),
        ("@1^2/(@0*2.5) delta,gamma", lambda b, g, d: g * g / d / 2.5),
        ("(1-0.5)*TMath::Power(x[0]/delta,-0.5)*sqrt(@0) beta,delta", lambda b, g, d: d**0.5 / 2),
        ("k*@1 k,ratio\nk extArg 2 [const]\nratio rateParam * q @0/@1 delta,gamma", None),
    ],
)
def test_a_formula_of_products_and_powers(write, formula, function):
    text = ABCD.format(formula=formula)
    if function is None:  # One formula uses another, which scales only a process without events.
        text = text.replace("A A B", "A A A B").replace("s b b", "s q b b")
        text, function = text.replace("0 1 1", "0 2 1 1").replace("3 1", "3 0 1"), _ratio
    workspace = combine(write(text))
    found = yields_at(workspace, r=2, beta=40, gamma=90, delta=450)
    assert found == pytest.approx([6 + function(40, 90, 450), 40, 90, 450])
    assert_profile(
        workspace,
        lambda x, r: poisson([25, 50, 100, 500], [3 * r + function(*x), *x]),
        [50, 100, 500],
    )


def _ratio(beta, gamma, delta):
    return 2 * delta / gamma


@pytest.mark.parametrize("line", ["x param 0 1", "x lnN - 1"])
def test_a_number_to_the_power_of_a_pull(write, line):
    workspace = combine(write(f"{ONE_BIN}f rateParam a b pow(1.5,@0/2) x\n{line}"))
    assert_profile(workspace, lambda x, r: poisson(30, 4 * r + 20 * 1.5 ** (x / 2)) + x @ x, [0])


def test_a_constrained_parameter_in_a_quotient(write):
    workspace = combine(write(f"{ONE_BIN}f rateParam a b 2/@0 x\nx param 2 0.3"))
    assert_profile(
        workspace, lambda x, r: poisson(30, 4 * r + 40 / x) + ((x[0] - 2) / 0.3) ** 2, [2]
    )


def test_a_gmm_has_a_gamma_density(write):
    workspace = combine(write(f"{ONE_BIN}x gmM - 0.3"))

    def deviance(x, r):
        return poisson(30, 4 * r + 20 * x) - 2 * stats.gamma.logpdf(x[0], 1 / 0.09, scale=0.09)

    assert_profile(workspace, deviance, [1])


def test_a_param_with_two_widths(write):
    workspace = combine(write(f"{ONE_BIN}x rateParam a b 1\nx param 1.1 -0.1/+0.3"))

    def deviance(x, r):
        return poisson(30, 4 * r + 20 * x) + ((x[0] - 1.1) / (0.3 if x[0] > 1.1 else 0.1)) ** 2

    assert_profile(workspace, deviance, [1])
    assert yields_at(workspace, r=0, x=-2) == pytest.approx([20 * 0.9])


def test_a_shapeu_is_a_shape_without_a_constraint(write):
    flat, gaussian = (combine(write(f"{SHAPED}x {kind} - 1")) for kind in ("shapeU", "shape"))

    def deviance(x, r):
        return poisson([14, 9], yields_at(gaussian, r=r, x=x))

    assert_profile(flat, deviance, [0.1], [(-1, 1)])


BASE = "x lnN 1.1 - 0.9/1.2 -\ny1 lnN 1.2 0.8 - -\ny2 lnN - - 1.3 1.3\n"
SUM = math.exp(math.hypot(math.log(1.1), math.log(1.2)))
DOWN, UP = (math.exp(s * math.hypot(math.log(k), math.log(1.3))) for s, k in ((-1, 0.9), (1, 1.2)))


@pytest.mark.parametrize(
    ("edit", "changes"),
    [
        ("add t * z lnN 0.8/1.1", {"z": "lnN - 0.8/1.1 - 0.8/1.1"}),
        ("add s|t a x lnN 1.2 addq", {"x": f"lnN {SUM} 1.2 0.9/1.2 -"}),
        ("add s * x lnN 1.4 overwrite", {"x": "lnN 1.4 - 1.4 -"}),
        ("drop s * y.", {"y1": "lnN - 0.8 - -", "y2": "lnN - - - 1.3"}),
        ("drop * c x ifexists", {}),
        ("rename s b x z", {"x": "lnN 1.1 - - -", "z": "lnN - - 0.9/1.2 -"}),
        ("rename y1 y2", {"y1": None, "y2": "lnN 1.2 0.8 1.3 1.3"}),
        ("changepdf y[12] lnU", {"y1": "lnU 1.2 0.8 - -", "y2": "lnU - - 1.3 1.3"}),
        ("merge * * x y.*", {"x": f"lnN {SUM} 0.8 {DOWN}/{UP} 1.3", "y1": None, "y2": None}),
        ("split * b y2 u v 1.1 1.2", {"y2": None, "u": "lnN - - 1.1 1.1", "v": "lnN - - 1.2 1.2"}),
        ("flip * * y1 n2p", {"y1": "lnN 1.2 1.25 - -"}),
        ("flip * b x p2n", {"x": f"lnN 1.1 - {1 / 0.9}/{1 / 1.2} -"}),
    ],
)
def test_an_edit_gives_the_card_that_it_describes(write, edit, changes):
    lines = dict(line.split(" ", 1) for line in BASE.splitlines()) | changes
    written = combine(write(TWO_BINS + "\n".join(f"{k} {v}" for k, v in lines.items() if v)))
    edited = combine(write(f"{TWO_BINS}{BASE}nuisance edit {edit}"))
    first, second = edited.model(), written.model()
    assert first.config.auxdata_order == second.config.auxdata_order
    names = second.config.par_order
    for values in np.random.default_rng(0).uniform(-1, 1, (3, len(names))):
        named = dict(zip(names, values, strict=True))
        assert yields_at(edited, **named) == pytest.approx(yields_at(written, **named))


def test_a_renamed_shape_keeps_its_histograms(write):
    edits = "nuisance edit rename * * x y\nnuisance edit rename y z\nnuisance edit freeze z.*"
    workspace = combine(write(f"{SHAPED}x shape - 1\n{edits}"))
    assert yields_at(workspace, r=0, z=1) == pytest.approx(HISTOGRAMS["b_xUp"])
    assert workspace.model().config.param_set("z").suggested_fixed == [True]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("drop * * y|y1", "misses y1"),
        ("rename * * y1 y2", "keeps its entries"),
        ("rename y1 x", "their effects add up"),
        ("drop s a x ifexist", "'ifexist' is read as a comment"),
        ("rename s a y1 x", "replaces what 'x' did"),
    ],
)
def test_an_edit_that_combine_carries_out_oddly_warns(write, edit, message):
    with pytest.warns(InputWarning, match=message):
        combine(write(f"{TWO_BINS}{BASE}y lnN 1.1 - - -\nnuisance edit {edit}"))


def test_several_cards_share_their_parameters(write):
    control = ONE_BIN.replace("s b", "t b").replace("0 1", "2 1")
    cards = [
        write(f"{SHAPED}x shape - 1\nn rateParam * b 1\ng group = x", "signal/card.txt"),
        write(f"{TWO_BINS}new lnN - 1.1 - -\nm rateParam b t 2*@0 n"),
        write(f"{control}x lnN - 1.2\nold lnN 1.3 -\nnuisance edit rename old new", "control.txt"),
    ]
    workspace = combine(cards, freeze="g")
    assert workspace.channels == ["ch1", "ch2_a", "ch2_b", "ch3"]
    expected = [2 + 3 * 12, 6 + 3 * 5, 2 + 4 * 1.1, 4 + 6 * 6, 4 * 1.3 + 20 * 1.2]
    assert yields_at(workspace, r=2, x=1, n=3, new=1) == pytest.approx(expected)
    assert workspace.model().config.param_set("x").suggested_fixed == [True]
    words = [f"SR={cards[0]}", f".={cards[1]}", str(cards[2])]
    printed = json.loads(CliRunner().invoke(main, ["import", "combine", *words]).stdout)
    assert [channel["name"] for channel in printed["channels"]] == ["SR", "a", "b", "ch3"]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (ONE_BIN.replace("0 1", "1 0"), "line 4: 's' is signal in one card and background"),
        (ONE_BIN + "x lnU - 1.1", "line 7: 'x' is the lnN of line 7 of .*one.txt"),
        (ONE_BIN + "p param 1 0.2", "line 7: 'p' has another mean or width"),
        (ONE_BIN.replace("30", "-1"), "line 2: the observation in 'B' is -1"),
    ],
)
def test_cards_that_do_not_fit_together(write, second, cause):
    first = write(ONE_BIN + "x lnN - 1.1\np param 1 0.1", "one.txt")
    with pytest.raises(InputError, match=f"two.txt: {cause}"):
        combine({"A": first, "B": write(second, "two.txt")})


def test_a_card_without_a_signal_can_be_joined_as_a_workspace(write):
    text = ONE_BIN.replace(" a", " c").replace("0 1", "2 1") + "n rateParam * b 1"
    with pytest.warns(InputWarning, match="no process is a signal"):
        control = combine(write(text))
    with pytest.warns(InputWarning, match="which they share"):
        both = pyhf_eft.load(control, combine(write(ONE_BIN + "n rateParam * b 1")))
    assert both.model().config.poi_name == "r"
    assert yields_at(both, r=2, n=3) == pytest.approx([68, 64])


def test_the_range_of_a_weak_signal_holds_its_limit(write):
    workspace = combine(write(ONE_BIN.replace("30", "100").replace("4 20", "0.2 100")))
    model = workspace.model()
    result = pyhf_eft.limit(workspace.data(model), model, test_stat="qtilde", expected=False)
    # Without an excess, CLs = 0.05 where q is the square of the 97.5% quantile.
    excess = optimize.brentq(lambda s: poisson(100, 100 + s) - stats.norm.isf(0.025) ** 2, 1, 99)
    assert result.observed.upper == pytest.approx(excess / 0.2, rel=2e-3)


def test_each_folder_of_a_root_file_is_listed_once(write, monkeypatch):
    listed, original = [], root_file._listed
    monkeypatch.setattr(root_file, "_listed", lambda one: listed.append(one) or original(one))
    combine(write(f"{SHAPED}x shape? 1.1 1\ny shape? 1.1 1.1"))
    assert len(listed) == 2


@pytest.mark.filterwarnings("ignore:.*is read in its place")
@pytest.mark.parametrize("name", ["cms-ttg-1l", "multi-bin-sys-histosys-corr"])
def test_combines_stored_scans(name):
    folder = support.shared(f"data/cards/scans/{name}")
    workspace, stored = (
        combine(folder / f"{name}.txt"),
        json.loads((folder / "obs_combine.json").read_text()),
    )
    model, (r, q) = workspace.model(), (stored["r"][-1], stored["nll"][-1])
    found = pyhf_eft.test_point(workspace.data(model), model, {"r": r}, method="wilks")
    assert found.q == pytest.approx(q, rel=0.02)


def test_combines_stored_results_for_quasar():
    workspace = combine(support.shared("data/cards/quasar/blackbox1_m3600_3800.txt"))
    model = workspace.model()
    result = pyhf_eft.limit(workspace.data(model), model, test_stat="qtilde")
    assert result.observed.upper == pytest.approx(30.8436, rel=0.02)
    band = [line.upper for line in result.expected]
    assert band == pytest.approx([13.4766, 17.9779, 25.0, 34.8655, 46.9228], rel=0.02)
