"""The closed-form derivatives, where a wide prior makes them cancel, against exact fractions."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.forms.variants import jit

WIDE = 10**8
Y = np.random.default_rng(0).normal(size=(4, 2))
AT = [0.5, 0.75, 0.25, 1.0, 1.0]


def matrices(f, h, q, r, p):
    """F, H, Q, R and P, with two sensors of the first state."""
    diagonals = ([[a, 0], [0, b]] for a, b in [(q, q), (r, 2 * r), (WIDE * p, WIDE * p)])
    return [[1, f], [0, 1]], [[1, 0], [h, 0]], *diagonals


def exact(values):
    """The determinant and the quadratic form of the likelihood."""
    F, H, Q, R, P = (np.array(x, object) for x in matrices(*values))
    x, determinant, quadratic = np.zeros(2, object), 1, 0
    for row in Y:
        for h, r, y in zip(H, R.diagonal(), row, strict=True):
            s, v = h @ P @ h + r, Fraction(y) - h @ x
            x, P = x + P @ h * v / s, P - np.outer(P @ h, P @ h) / s
            determinant, quadratic = determinant * s, quadratic + v * v / s
        x, P = F @ x, F @ P @ F.T + Q
    return determinant, quadratic


def exact_slope(which):
    step = Fraction(1, 10**20)
    moved = [Fraction(x) + step * (i == which) for i, x in enumerate(AT)]
    before, after = exact(map(Fraction, AT)), exact(moved)
    return -float((after[0] / before[0] - 1 + after[1] - before[1]) / step) / 2


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_the_gradient_loses_no_more_digits_than_the_prior_is_wide(differentiate):
    def likelihood(values):
        F, H, Q, R, P = map(jnp.array, matrices(*values))
        parts = kf.LinearDynamics(F, Q), kf.LinearSensor(H, R), kf.Gaussian(np.zeros(2), P)
        return kf.log_likelihood(kf.Model(*parts), Y)

    gradient = jit(differentiate(likelihood))(np.array(AT))
    np.testing.assert_allclose(gradient, [exact_slope(i) for i in range(5)], rtol=WIDE * 1e-16)
