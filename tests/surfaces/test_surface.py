import itertools

import numpy as np
import pytest
from scipy import stats
from support import brute_minimum, brute_q, within

from pyhf_eft.distributions.sampled import Sampled, Sampling
from pyhf_eft.distributions.shape import Geometry
from pyhf_eft.polynomial import Polynomial
from pyhf_eft.surfaces.solutions import Solver
from pyhf_eft.surfaces.surface import Surface

INF = np.inf


def geometry(powers, templates, point, lower=None, upper=None, tested=None, truth=None, offset=0.0):
    point, root = np.array(point, dtype=float), np.array(templates, dtype=float).T
    return Geometry(
        powers=np.array(powers),
        root=root,
        lower=np.array(lower or [-INF] * len(point), dtype=float),
        upper=np.array(upper or [INF] * len(point), dtype=float),
        tested=np.array(tested or [True] * len(point)),
        point=point,
        truth=point if truth is None else np.array(truth, dtype=float),
        offset=offset * np.cos(np.arange(len(root))),
    )


def sampled(shape, **options):
    return Sampled(shape._surface(), shape.tested, shape._centre(), Sampling(**options))


A, B = [1.0, 0.0], [-0.6, 0.8]
EXACT = [
    ("chi2", [[1]], [[2.0]], [0.3], {}),
    ("chi2", [[3]], [[2.0]], [0.3], {}),
    ("chi2", [[1, 0], [0, 1]], [A, B], [0.3, 1.0], {}),
    ("chi2", [[1, 0], [0, 1]], [[1.0], [-2.0]], [0.3, 1.0], {}),
    ("chi2", [[1]], [[2.0]], [0.3], {"lower": [-50], "upper": [50]}),
    ("half-line", [[2]], [[1.5]], [0.7], {}),
    ("half-line", [[2]], [[-1.5]], [0.7], {"lower": [0]}),
    ("half-line", [[1], [2]], [[0.3], [0.5]], [0.4], {}),
    ("half-line", [[1]], [[2.0]], [0.3], {"lower": [0]}),
    ("half-line", [[2, 0], [1, 1], [0, 2]], [[1.0], [0.5], [2.0]], [0.4, 0.5], {}),
    ("segment", [[1]], [[2.0]], [0.3], {"lower": [0], "upper": [1]}),
    ("parabola", [[1], [2]], [A, B], [0.9], {}),
    ("parabola", [[1], [2]], [A, B], [0.9], {"lower": [-30], "upper": [30]}),
    ("half-plane", [[1, 0], [0, 2]], [A, B], [0.3, 0.8], {}),
    ("half-plane", [[2, 0], [0, 1]], [A, B], [0.6, 0.8], {}),
    ("wedge", [[2, 0], [0, 2]], [A, B], [0.5, 0.8], {}),
    ("wedge", [[1, 0], [0, 1]], [A, B], [0.5, -0.4], {"lower": [0, -INF], "upper": [INF, 0]}),
    ("half-line", [[2, 0], [0, 1]], [A, B], [0.9, 0.8], {"tested": [True, False]}),
    (
        "parabola",
        [[1, 0], [0, 1], [2, 0]],
        [[1, 0, 0], [0.5, 0.2, 1], [0.3, 1, 0]],
        [0.9, 0.8],
        {"tested": [True, False]},
    ),
]


@pytest.mark.parametrize(("name", "powers", "templates", "point", "more"), EXACT)
@pytest.mark.parametrize("moved", [False, True])
def test_exact_case_is_chosen_and_sampling_reproduces_it(
    name, powers, templates, point, more, moved
):
    truth = [
        0.0 if tested else c
        for c, tested in zip(point, more.get("tested", [True] * 2), strict=False)
    ]
    shape = geometry(
        powers, templates, point, **more, **({"truth": truth, "offset": 0.3} if moved else {})
    )
    exact, general = shape.distribution(), sampled(shape)
    assert exact.name == name
    for t in (0.5, 4.0, 20.0):
        assert abs(general.sf(t) - exact.sf(t)) <= 5 * general.error(t) + 1e-3 * exact.sf(t)
    assert general.isf(0.05) == pytest.approx(exact.isf(0.05), rel=0.04)


@pytest.mark.parametrize(
    ("powers", "templates", "point", "more", "grid"),
    [
        ([[2], [4]], [A, B], [0.8], {}, [(-3, 3, 3001)]),
        ([[1], [2]], [A, B], [0.5], {"lower": [0]}, [(0, 6, 3001)]),
        ([[1, 0], [0, 1], [1, 1]], np.eye(3), [0.5, -0.5], {}, [(-6, 6, 121)] * 2),
        ([[2, 0], [1, 1], [0, 2]], [A, [0.3, 0.3], B], [0.5, 0.7], {}, [(-4, 4, 161), (0, 4, 81)]),
    ],
)
def test_general_shapes_against_a_grid(powers, templates, point, more, grid):
    shape = geometry(powers, templates, point, **more)
    general = shape.distribution()
    assert general.name == "surface"
    c = np.array(list(itertools.product(*(np.linspace(*axis) for axis in grid))))
    k = np.prod(np.vstack([point, c])[:, None] ** np.array(powers), axis=2) @ np.array(templates)
    q = brute_q(k[1:] - k[0], np.random.default_rng(1).standard_normal((20_000, k.shape[1])))
    assert all(within(np.mean(q > t), general.sf(t), 10_000) for t in (1.0, 4.0))


def random_surface(size, seed):
    rng = np.random.default_rng([size, seed])
    powers = np.array([p for p in itertools.product(range(3), repeat=size) if 0 < sum(p) <= 2])
    rank = min(len(powers), size + 1 + seed)
    table = (
        rng.normal(size=(len(powers), rank)) * np.where(powers.sum(axis=1) == 1, 0.6, 1.0)[:, None]
    )
    return powers, table, rng.normal(0, 0.8, size), rng


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_global_maximum_against_many_starts(size, seed):
    powers, table, point, rng = random_surface(size, seed)
    surface = Surface(Polynomial(powers, table), point, np.full(size, -INF), np.full(size, INF))
    z = rng.standard_normal((1024, table.shape[1]))
    usual, deep = (Solver(surface, np.ones(size, bool), effort).solve(z).q for effort in (1, 10))
    origin = np.prod(point**powers, axis=1) @ table
    for row, found in zip(z[:8], deep, strict=False):
        least = brute_minimum(
            lambda c, row=row: np.sum((np.prod(c**powers, axis=1) @ table - origin - row) ** 2),
            rng.normal(0, 1.5, (20, size)),
        )
        assert found >= row @ row - least - 1e-3
    # The density of q near p = 0.05 is about 0.02, so this is a twentieth of the usual error.
    assert np.mean(np.maximum(deep - usual, 0)) < 0.005


def test_seeded_smooth_and_honest_about_its_error():
    powers, table, point, _ = random_surface(2, 2)

    def at(shift=0.0, **options):
        return geometry(powers, table, point + shift).distribution(Sampling(**options))

    assert at(seed=3).sf(7.0) == at(seed=3).sf(7.0) != at(seed=4).sf(7.0)
    scan = [at(0.004 * step).sf(7.0) for step in range(6)]
    assert np.abs(np.diff(scan, 2)).max() < at().error(7.0) / 20
    fine = at(precision=0.0004, seed=99)
    assert fine.error(7.0) < 0.0004
    pulls = [
        (one.sf(7.0) - fine.sf(7.0)) / one.error(7.0) for one in (at(seed=s) for s in range(20))
    ]
    assert 0.5 < np.std(pulls) < 1.6


def test_a_tail_in_many_dimensions_is_right_within_its_error():
    """With 200 bins the surface is still a line, whose q is χ²₁."""
    curve = Polynomial(np.array([[1, 0], [0, 1]]), np.eye(2, 200))
    surface = Surface(curve, np.zeros(2), np.full(2, -np.inf), np.full(2, np.inf))
    for seed in range(4):
        sampled = Sampled(surface, np.array([True, False]), np.zeros(200), Sampling(seed, 0.008))
        for q in (7.0, 9.0):
            assert abs(sampled.pvalue(q) - stats.chi2.sf(q, 1)) < 4 * sampled.error(q) < 0.03
