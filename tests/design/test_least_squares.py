import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kfjax.design import (
    fuse,
    least_squares,
    linear_prediction,
    quadratic_risk,
    recursive_least_squares,
)
from tests.design.systems import central_difference, random_system

RNG = np.random.default_rng(0)
H, Y, VARIANCES = RNG.normal(size=(9, 3)), RNG.normal(size=9), RNG.uniform(0.5, 4, 9)
Y[[1, 6]] = np.nan
FULL = random_system(0, n=9)[2]


def normal_equations(H, y, R):
    seen = ~np.isnan(y)
    weighted = H[seen].T @ np.linalg.inv(R[seen][:, seen])
    cov = np.linalg.inv(weighted @ H[seen])
    return cov @ weighted @ y[seen], cov


def assert_estimate(estimate, expected):
    for part, value in zip(estimate, expected, strict=True):
        assert_allclose(part, value, rtol=1e-10)


@pytest.mark.parametrize(
    ("R", "matrix"), [(2, 2 * np.eye(9)), (VARIANCES, np.diag(VARIANCES)), (FULL, FULL)]
)
def test_ordinary_weighted_and_generalised(R, matrix):
    assert_estimate(least_squares(H, Y, R), normal_equations(H, Y, matrix))
    means, covs = recursive_least_squares(H, Y, R)
    assert np.isnan(means[:3]).all()
    for t in range(4, 10):
        assert_estimate((means[t - 1], covs[t - 1]), normal_equations(H[:t], Y[:t], matrix[:t, :t]))


def test_forgetting():
    means, covs = recursive_least_squares(H, Y, forgetting=0.8)
    assert_estimate((means[-1], covs[-1]), normal_equations(H, Y, np.diag(0.8 ** np.arange(-8, 1))))


def test_units_do_not_decide_the_rank():
    x = np.array([1e-12, 1, 1e12])
    assert_allclose(least_squares(H / x[None], Y).mean, x * least_squares(H, Y).mean)
    with pytest.raises(ValueError, match="do not determine"):
        least_squares(np.column_stack([H[:, :2], H[:, 0] / 3 + H[:, 1]]), Y)


@pytest.mark.parametrize("recursive", [False, True])
def test_gradients_with_zeros_in_H_and_an_exact_fit(recursive):
    sparse = np.triu(H[::-1])[::-1] + np.tril(H, -3)
    y = sparse @ np.ones(3) + 0 * Y

    def loss(change):
        problem = (sparse + change * FULL[:, :3], y + change * VARIANCES, VARIANCES + change)
        if recursive:
            mean, cov = recursive_least_squares(*problem, forgetting=0.9 + change)
            return mean[-1].sum() + cov[-1].sum()
        return sum(part.sum() for part in least_squares(*problem))

    assert_allclose(jax.jit(jax.grad(loss))(0.0), central_difference(loss, 1e-7), rtol=1e-6)


def test_fusion():
    assert_estimate(fuse([110, 120], [4, 4]), (115, 2))
    assert_estimate(fuse([110, 120], [1e30, 1e-30]), (120, 1e-30))
    assert_estimate(fuse([[1, 2], [3, 6]], [[0, 1], 1]), ([1, 4], np.diag([0, 0.5])))
    means, covs = H[:3], [random_system(seed, n=3)[2] for seed in range(3)]
    information = np.linalg.inv(covs)
    cov = np.linalg.inv(information.sum(0))
    assert_estimate(fuse(means, covs), (cov @ np.einsum("kij,kj->i", information, means), cov))
    with pytest.raises(ValueError, match="exactly"):
        fuse([1, 2], [0, 0])


def test_linear_prediction_recovers_an_autoregression():
    a, b = 0.5, -0.3
    r = [(1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))]
    r.append(a * r[0] / (1 - b))
    r.append(a * r[1] + b * r[0])
    r.append(a * r[2] + b * r[1])
    coefficients, variance = linear_prediction(r)
    assert_allclose([*coefficients, variance], [a, b, 0, 1], atol=1e-14)
    assert_estimate(linear_prediction(r, horizon=2), ([a**2 + b, a * b], 1 + a**2))
    coefficients, variance = linear_prediction(np.cos(0.4 * np.arange(3)))
    assert_allclose([*coefficients, variance], [2 * np.cos(0.4), -1, 0], atol=1e-14)


def test_quadratic_risk():
    P, M = np.stack([FULL, 2 * FULL]), random_system(1, n=9)[2]
    assert_allclose(quadratic_risk(P, M), np.trace(M @ P, axis1=1, axis2=2))
    assert_allclose(quadratic_risk(FULL, VARIANCES), VARIANCES @ np.diag(FULL))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: least_squares(H.T, Y), "H has shape"),
        (lambda: least_squares(H, Y, 0), "positive definite"),
        (lambda: recursive_least_squares(H, Y, forgetting=2), "forgetting"),
        (lambda: fuse([1, 2], 1), "one covariance for each"),
        (lambda: linear_prediction([1, 0.9, 0]), "not positive definite"),
        (lambda: linear_prediction([1, 0.5], 2), "lags given"),
        (lambda: quadratic_risk(H), "cov has shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
