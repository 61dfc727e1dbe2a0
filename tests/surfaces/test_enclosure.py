"""The bounds of a box, and the boxes of an enclosure, against dense random points."""

from itertools import product

import numpy as np
import pytest

from pyhf_eft.polynomial import Polynomial
from pyhf_eft.surfaces.descent.bounds import Expansion
from pyhf_eft.surfaces.enclosure import enclose
from pyhf_eft.surfaces.surface import Surface


def random_polynomial(rng, size, degree, rows):
    """A polynomial of the product, and the same one as a plain function."""
    powers = np.array([p for p in product(range(degree + 1), repeat=size) if 0 < sum(p) <= degree])
    table = rng.standard_normal((len(powers), rows)) * 10 ** rng.uniform(-1, 1, (len(powers), 1))
    return Polynomial(powers, table), lambda c: np.prod(c[..., None, :] ** powers, axis=-1) @ table


@pytest.mark.parametrize("seed", range(12))
def test_no_point_of_a_box_is_below_its_lower_bound(seed):
    rng = np.random.default_rng(seed)
    size, rows = 1 + seed % 4, int(rng.integers(1, 6))
    curve, plain = random_polynomial(rng, size, 2 + seed % 3, rows)
    constant = 3 * rng.standard_normal(rows)
    centres = rng.standard_normal((101, size)) * 10 ** rng.uniform(-1, 2, (101, 1))
    halves = 10 ** rng.uniform(-3, 0.5, (101, 1)) * rng.uniform(0.2, 1, (101, size))
    bounds = Expansion.of(curve, constant).bounds(centres, halves)

    inside = np.clip(rng.uniform(-1.5, 1.5, (400, 1, size)), -1, 1)
    least = np.linalg.norm(plain(centres + halves * inside) + constant, axis=2).min(axis=0)
    assert np.all(bounds.lower <= least)
    assert np.all(np.abs(bounds.points - centres) <= halves * (1 + 1e-9))
    assert np.all(np.linalg.norm(plain(bounds.points) + constant, axis=1) <= bounds.upper)
    # A bound of 0 would be valid too, but it would never drop a box.
    is_small = halves.max(axis=1) < 0.01
    assert np.median(bounds.lower[is_small] / least[is_small]) > 0.99


@pytest.mark.parametrize("seed", range(8))
def test_the_boxes_hold_every_low_point_and_little_else(seed):
    rng = np.random.default_rng(seed)
    size, window = 2 + seed % 2, 9.0
    curve, plain = random_polynomial(rng, size, 2, size + seed % 3)
    infinite = np.full(size, np.inf)
    truth = 3 * rng.standard_normal(size)
    target = plain(truth)
    surface = Surface(curve, np.zeros(size), -infinite, infinite)
    boxes = enclose(surface, target, np.full(size, 1e6), target @ target, window)
    assert boxes.finished

    points = rng.standard_normal((200_000, size)) * 10 ** rng.uniform(-2, 1.3, (200_000, 1))
    points[::2] += truth
    distances = np.sum((plain(points) - target) ** 2, axis=1)

    def is_held(c):
        return np.any(np.all((boxes.lower <= c) & (c <= boxes.upper), axis=1))

    assert np.sum(distances < window) > 100
    by_distance_from_truth = np.argsort(-np.linalg.norm(points - truth, axis=1))
    low = by_distance_from_truth[distances[by_distance_from_truth] < window]
    assert all(map(is_held, points[low[:1000]]))
    assert not any(map(is_held, points[distances > 1000 * window][:500]))
