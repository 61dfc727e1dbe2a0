"""The compiled vectors, linear algebra, Hessian and active set, each against NumPy or SciPy."""

import numba
import numpy as np
import pytest
from scipy import optimize

from pyhf_eft.compiled import algebra, cholesky
from pyhf_eft.compiled.cholesky import MAX_SMALL_SIZE, empty_matrix
from pyhf_eft.compiled.exponential import exp
from pyhf_eft.compiled.internals import NO_RUNTIME
from pyhf_eft.compiled.lanes import (
    WIDTH,
    absolute,
    add_up,
    any_lane,
    empty_lanes,
    lanes,
    maximum,
    minimum,
    sqrt,
    transpose,
    where,
)
from pyhf_eft.compiled.rows import lanes_to_rows, rows_to_lanes
from pyhf_eft.fitting.newton.active_set import ActiveSet, project_step
from pyhf_eft.fitting.newton.hessian import Hessian, SolverScratch, factorise, hessian_of, solve
from pyhf_eft.likelihood.sparsity import Sparsity

#: The building blocks count no references to arrays, so their callers must not count any either.
entry = numba.njit(**NO_RUNTIME)


@entry
def _in_lanes(given, results, transposed):
    x, out = lanes(given), lanes(results)
    out[0] = (x[0] + 2.0) * x[1] - x[2] / x[3]
    out[1] = minimum(maximum(x[0], -0.5), x[2]) + sqrt(absolute(x[1]))
    out[2] = where((x[0] < x[1]) & (x[2] >= 0.0) | (x[3] > 1.0), x[4], x[5])
    transpose(x, 0, lanes(transposed))
    return add_up(x[6])


def test_lanes_compute_as_arrays_do():
    x, results, transposed = empty_lanes(WIDTH), empty_lanes(3), empty_lanes(WIDTH)
    x[:] = np.random.default_rng(0).normal(size=x.shape)
    assert _in_lanes(x, results, transposed) == pytest.approx(x[6].sum())
    assert results[0] == pytest.approx((x[0] + 2) * x[1] - x[2] / x[3])
    assert results[1] == pytest.approx(np.clip(x[0], -0.5, x[2]) + np.sqrt(abs(x[1])))
    assert (results[2] == np.where((x[0] < x[1]) & (x[2] >= 0) | (x[3] > 1), x[4], x[5])).all()
    assert (transposed == x.T).all()


@entry
def _is_any_positive(values):
    return any_lane(lanes(values)[0] > 0.0)


def test_a_mask_is_true_if_any_one_lane_is():
    values = empty_lanes(1)
    assert not _is_any_positive(values)
    for values[0] in np.eye(WIDTH):
        assert _is_any_positive(values)


@entry
def _exponentials(values):
    for i in range(len(values)):
        lanes(values)[i] = exp(lanes(values)[i])


def test_the_exponential_is_right_to_rounding_over_the_whole_range():
    rng, values = np.random.default_rng(0), empty_lanes(3001)
    values[1:] = rng.uniform(-1, 1, (3000, WIDTH)) * np.repeat([1e-3, 3, 800], 1000)[:, None]
    values[0] = 0.0, np.nan, np.inf, -np.inf, 709.7, -745.0, 1e300, -1e300
    with np.errstate(over="ignore"):
        wanted = np.exp(values)
    _exponentials(values)
    np.testing.assert_allclose(values, wanted, rtol=4.5e-16, atol=5e-324)
    assert values[0, 0] == 1


@entry
def _through_lanes(table, group, vectors, room, copy):
    rows_to_lanes(table, group, vectors, 3, room)
    lanes_to_rows(vectors, 3, copy, group, room)


@pytest.mark.parametrize("columns", [0, 1, WIDTH, 2 * WIDTH + 3])
@pytest.mark.parametrize("rows", [1, 3, WIDTH])
def test_rows_go_into_lanes_and_back(rows, columns):
    rng = np.random.default_rng(columns)
    table, group = rng.normal(size=(11, columns)), rng.permutation(11)[:rows]
    vectors, copy = empty_lanes(3 + columns + WIDTH), np.zeros(table.shape)
    _through_lanes(table, group, vectors, empty_lanes(WIDTH), copy)
    assert (vectors[3 : 3 + columns, :rows] == table[group].T).all()
    assert not vectors[:3].any()
    assert (copy == table * np.isin(np.arange(11), group)[:, None]).all()


@entry
def _on_rows(a, b, rows):
    algebra.add_multiple(rows[0], 2.0, a)
    algebra.set_multiple(rows[1], 3.0, a)
    algebra.fill(rows[2, : len(a)], 4.0)
    algebra.multiply(rows[3], a)
    return algebra.dot(a, b)


@pytest.mark.parametrize("length", [0, 1, WIDTH - 1, WIDTH, WIDTH + 1, 3 * WIDTH + 5])
def test_rows_of_any_length_leave_their_neighbours_alone(length):
    a, b = np.random.default_rng(length).normal(size=(2, length + WIDTH))
    a[length:] = b[length:] = np.nan
    rows = np.ones((4, length + WIDTH))
    assert _on_rows(a[:length], b, rows) == pytest.approx(a[:length] @ b[:length])
    own = a[:length]
    assert rows[:, :length] == pytest.approx(np.array([1 + 2 * own, 3 * own, 4 + 0 * own, own]))
    assert (rows[:, length:] == 1).all()


@entry
def _products(matrix, first, by_row, by_column, results):
    algebra.add_product(results[0], matrix, first, by_column)
    algebra.add_rows(results[1], -2.0, by_row, matrix)


@pytest.mark.parametrize(("columns", "first"), [(0, 0), (1, 0), (4, 4), (13, 0), (13, 5)])
def test_a_matrix_times_a_vector_on_either_side(columns, first):
    rng = np.random.default_rng(columns)
    matrix, by_row, by_column = (rng.normal(size=size) for size in ((6, columns), 6, columns))
    results = np.ones(6), np.ones(columns)
    _products(matrix, first, by_row, by_column, results)
    assert results[0] == pytest.approx(1 + matrix[:, first:] @ by_column[first:])
    assert results[1] == pytest.approx(1 - 2 * by_row @ matrix)


@entry
def _solve_normal_equations(columns, matrix, vector, several):
    cholesky.gram(columns, matrix)
    is_positive = cholesky.cholesky(matrix, len(vector))
    cholesky.whiten_columns(matrix, several)
    cholesky.solve_lower(matrix, vector, len(vector))
    cholesky.solve_upper(matrix, vector, len(vector))
    return is_positive


@pytest.mark.parametrize("size", [1, 5, WIDTH, 19, MAX_SMALL_SIZE, MAX_SMALL_SIZE + 3])
def test_the_cholesky_factor_solves_and_knows_a_singular_matrix(size):
    rng = np.random.default_rng(size)
    columns, matrix, several = (
        empty_matrix(*s) for s in ((2 * size, size), (size, size), (size, 11))
    )
    columns[:, :size], several[:, :11] = (
        rng.normal(size=(2 * size, size)),
        rng.normal(size=(size, 11)),
    )
    square, vector, given = (
        (columns.T @ columns)[:size, :size],
        rng.normal(size=size),
        several.copy(),
    )
    wanted = np.linalg.solve(square, vector)
    assert _solve_normal_equations(columns, matrix, vector, several)
    factor = np.triu(matrix[:, :size])
    assert factor == pytest.approx(np.linalg.cholesky(square).T)
    assert factor.T @ several == pytest.approx(given)
    assert vector == pytest.approx(wanted)
    columns[:, size - 1] = 0
    assert not _solve_normal_equations(columns, matrix, vector, several)


@entry
def _factorise_leading_block(matrix, size):
    return cholesky.cholesky(matrix, size)


def test_the_factor_of_a_leading_block_ignores_the_rest_of_the_matrix():
    columns, matrix = np.random.default_rng(0).normal(size=(30, 11)), empty_matrix(20, 20)
    square, matrix[:] = columns.T @ columns, np.nan
    matrix[np.triu_indices(11)] = square[np.triu_indices(11)]
    assert _factorise_leading_block(matrix, 11)
    assert np.triu(matrix[:11, :11]) == pytest.approx(np.linalg.cholesky(square).T)


@entry
def _newton_step(hessians, room, active_set, free, step, confined, push):
    hessian = hessian_of(hessians, 0)
    is_factorised = factorise(hessian, room, free, step, np.inf)
    solve(hessian, room, step, 0)
    algebra.set_multiple(confined, 1.0, step)
    project_step(hessian, room, 0, active_set, confined, push)
    return is_factorised


@pytest.mark.parametrize(
    ("bins", "direct", "shared"), [(9, 5, 5), (4, 3, 11), (12, 2, 7), (19, 10, 30)]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_newton_step_and_its_active_set_against_dense_algebra(bins, direct, shared, seed):
    rng, coefficients = np.random.default_rng(seed), 2
    local_bins = np.sort(rng.integers(bins, size=6))
    size = shared + len(local_bins)
    hessians = Hessian.empty(1, bins, direct, shared, len(local_bins), Sparsity.none())
    room, active_set = (
        SolverScratch.of(hessians, local_bins, coefficients, Sparsity.none()),
        ActiveSet.empty(size, bins),
    )
    hessians.jacobian[:], hessians.local[:] = rng.normal(size=(bins, shared)), rng.normal(size=6)
    hessians.weight[:], room.diagonal[:] = rng.uniform(0.5, 2, bins), rng.uniform(0.5, 2, size)
    room.block[:], room.units[:] = [[0.3, 0.1], [0.1, 0.2]], 1.0

    jacobian = np.hstack([hessians.jacobian[0], np.eye(bins)[:, local_bins] * hessians.local])
    dense = jacobian.T * hessians.weight @ jacobian + np.diag(room.diagonal)
    dense[:coefficients, :coefficients] += room.block
    free = np.arange(size) != rng.integers(size)
    dense, wanted = dense[np.ix_(free, free)], 3 * rng.normal(size=size) * free
    normals = np.vstack([np.eye(size), -np.eye(size), jacobian])[:, free]
    active_set.least[:] = -rng.uniform(0.2, 2, len(normals))

    step, confined = wanted.copy(), np.zeros(size)
    assert _newton_step(hessians, room, active_set, free * 1.0, step, confined, np.zeros(bins))
    assert step[free] == pytest.approx(np.linalg.solve(dense, wanted[free]))
    assert step[~free] == confined[~free] == 0
    assert (normals @ step[free] < active_set.least).any()

    # The confined step is the minimum of a convex problem if it is allowed, and if its gradient is
    # a sum of the normals of the walls that it touches, with no negative weight.
    slack = normals @ confined[free] - active_set.least
    assert slack.min() > -1e-7
    _, residual = optimize.nnls(normals[slack < 1e-7].T, dense @ confined[free] - wanted[free])
    assert residual < 1e-6
