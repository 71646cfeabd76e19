import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from kfjax.design import continuous_riccati, discrete_riccati
from kfjax.design._equations import Continuous, Discrete
from kfjax.design._riccati import equation
from kfjax.design._solvers import SOLVERS
from tests.design.systems import central_difference, random_system

SCIPY = {
    discrete_riccati: scipy.linalg.solve_discrete_are,
    continuous_riccati: scipy.linalg.solve_continuous_are,
}
both = pytest.mark.parametrize("solve", SCIPY)


def error(P, expected):
    return np.linalg.norm(P - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("solver", ["doubling", "fraction", "eigenvector"])
@pytest.mark.parametrize(
    ("kind", "solve"), [(Discrete, discrete_riccati), (Continuous, continuous_riccati)]
)
def test_each_solver_finds_the_root_before_any_refinement(kind, solve, solver):
    for seed in range(5):
        F, H, Q, R, C = random_system(seed)
        P = jax.jit(SOLVERS[solver])(equation(kind, F, H, Q, R, C))
        assert error(P, SCIPY[solve](F.T, H.T, Q, R, s=C)) < 1e-10


@pytest.mark.parametrize("solver", ["doubling", "fraction", "eigenvector", "newton"])
def test_random_walk(solver):
    P = discrete_riccati(1, 1, 30, 20, solver=solver)[0, 0]
    assert_allclose(P * 20 / (P + 20), 13.722813, atol=5e-7)
    # Neither a singular F nor an exact reading stops any solver.
    assert_allclose(discrete_riccati(0, 1, 3, 0, solver=solver), [[3]])


@pytest.mark.parametrize("solver", ["eigenvector", "newton"])
def test_continuous_resonator(solver):
    w, s, R = 2, 1.5, 0.5
    F = [[0, 1], [-(1 + w**2 * s**2) / s**2, -2 / s]]
    P = continuous_riccati(F, [1, 0], [0, 3], R, solver=solver)
    assert_allclose(P, [[0.20488205, 0.04197665], [0.04197665, 0.98375629]], atol=5e-9)


def test_continuous_first_order_system():
    assert_allclose(continuous_riccati(-1, 1, 30, 20), [[11.622777]], atol=5e-7)


def test_darex(data):
    cases = json.loads((data / "darex" / "darex.json").read_text())
    assert len(cases) == 12
    for name, case in cases.items():
        A, B, Q, R = (np.array(case[key]) for key in "ABQR")
        theirs = scipy.linalg.solve_discrete_are(A, B, Q, R)
        exact = theirs if case["X_exact"] is None else np.array(case["X_exact"])
        ours = discrete_riccati(A.T, B.T, Q, R)
        assert error(ours, exact) <= max(10 * error(theirs, exact), 1e-12), name


@both
def test_awkward_systems_match_scipy(solve):
    for seed in range(10):
        F, H, Q, R, C = random_system(seed)
        singular = F * np.array([[0, 0, 1, 1]])
        unstable = F + 2 * np.eye(4)
        cases = [(F, Q, R, C), (singular, Q, R, C), (unstable, 0 * Q, R, 0 * C)]
        cases.append((unstable, 1e-25 * Q, R, 0 * C))
        if solve is discrete_riccati:
            cases.append((F, Q, 0 * R, 0 * C))
        for F, Q, R, C in cases:
            P = solve(F, H, Q, R, cross_cov=C)
            assert error(P, SCIPY[solve](F.T, H.T, Q, R, s=C)) < 1e-9
            assert (P == P.T).all()


@both
def test_units_change_only_the_units(solve):
    rng = np.random.default_rng(0)
    for seed in range(10):
        F, H, Q, R, C = random_system(seed)
        Q, C = (Q, C) if seed % 2 else (np.diag([0, 0, 0, 1.0]), 0 * C)
        x, y = 10 ** rng.uniform(-15, 15, 4), 10 ** rng.uniform(-15, 15, 2)
        s = 10 ** rng.uniform(-9, 9) if solve is continuous_riccati else 1
        P = solve(
            s * F * np.outer(x, 1 / x),
            H * np.outer(y, 1 / x),
            s * Q * np.outer(x, x),
            R * np.outer(y, y) / s,
            cross_cov=C * np.outer(x, y),
        )
        assert error(P / np.outer(x, x), solve(F, H, Q, R, cross_cov=C)) < 1e-11


def test_the_stabilising_root_is_chosen():
    # Zero is a root of each of these too.
    assert_allclose(discrete_riccati(2, 1, 0, 1), [[3]])
    assert_allclose(continuous_riccati(2, 1, 0, 1), [[4]])
    assert discrete_riccati(0.5, 1, 0, 1) == 0
    # A moving average in innovations form: known exactly if it is invertible, and not otherwise.
    assert_allclose(discrete_riccati(0, 1, 0.25, 1, cross_cov=0.5), [[0]], atol=1e-15)
    assert_allclose(discrete_riccati(0, 1, 4, 1, cross_cov=2), [[3]])


def test_a_very_slow_filter_keeps_its_digits():
    q = 1e-24
    assert_allclose(discrete_riccati(1, 1, q, 1), [[q / 2 + np.sqrt(q + q**2 / 4)]], rtol=1e-13)


@both
def test_no_stabilising_root_is_an_error_or_nan(solve):
    neutral = float(solve is discrete_riccati)
    for F, H, Q in [(2, 0, 1), (neutral, 0, 1), (neutral, 1, 0)]:
        with pytest.raises(ValueError, match="no stabilising solution"):
            solve(F, H, Q, 1)
    P = jax.vmap(lambda H: solve(2, H, 1, 1))(jnp.array([0.0, 1.0]))
    assert np.isnan(P[0]).all()
    assert_allclose(P[1], solve(2, 1, 1, 1))


@both
@pytest.mark.parametrize("fault", ["no noise", "not measured"])
def test_a_neutral_mode_is_found_in_any_coordinates(solve, fault):
    for seed in range(6):
        F, H, Q, R, _ = random_system(seed)
        mode = np.array([[0, 1.0], [-(seed % 2), 0]])
        F = scipy.linalg.block_diag(
            scipy.linalg.expm(mode) if solve is discrete_riccati else mode, F[2:, 2:]
        )
        others = np.diag([0, 0, 1.0, 1.0])
        H, Q = (H, others @ Q @ others) if fault == "no noise" else (H @ others, Q)
        T = np.linalg.qr(random_system(seed)[0])[0] if seed > 1 else np.eye(4)
        with pytest.raises(ValueError, match="no stabilising solution"):
            solve(T @ F @ T.T, H @ T.T, T @ Q @ T.T, R)


@both
def test_first_and_second_derivatives_in_both_modes(solve):
    system, direction = random_system(1), random_system(2)
    weights = random_system(3)[0]

    def along(t, solve=solve):
        F, H, Q, R, C = (a + t * b for a, b in zip(system, direction, strict=True))
        return (weights * solve(F, H, Q, R, cross_cov=C)).sum()

    def reference(t):
        return along(t, lambda F, H, Q, R, cross_cov: SCIPY[solve](F.T, H.T, Q, R, s=cross_cov))

    first = central_difference(reference, 1e-6)
    second = (reference(1e-4) - 2 * reference(0) + reference(-1e-4)) / 1e-8
    outer = jax.jacfwd if solve is discrete_riccati else jax.grad

    def with_value(t):
        return (jax.grad(along)(t),) * 2

    curvature, reverse = jax.jit(outer(with_value, has_aux=True))(0.0)
    assert_allclose(reverse, first, rtol=1e-7)
    assert_allclose(curvature, second, rtol=1e-5)


def test_forward_derivative_at_an_exact_reading():
    # P = F^2 P R / (P + R) + Q, so at R = 0 the slope in R is F^2.
    assert_allclose(jax.jit(jax.jacfwd(lambda R: discrete_riccati(3, 1, 2, R)))(0.0), [[9]])


@both
def test_the_default_and_its_gradient_lower_for_cuda(solve):
    gradient = jax.jit(jax.value_and_grad(lambda system: solve(*system).sum()))
    text = jax.export.export(gradient, platforms=["cuda"])(random_system(0)[:4]).mlir_module()
    assert not any(word in text for word in ("geev", "gees", "callback", "lapack"))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_float32_tracking_at_any_rate(float32):
    for dt in (1e-3, 1.0, 100.0):
        F, H = np.array([[1, dt], [0, 1]]), np.array([[1.0, 0]])
        Q = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        P = discrete_riccati(F, H, Q, 25)
        assert P.dtype == np.float32
        assert_allclose(P, scipy.linalg.solve_discrete_are(F.T, H.T, Q, 25), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"F": np.ones((2, 3))}, "F has shape"),
        ({"H": [1, 0, 0]}, "H has shape"),
        ({"F": [[1, np.nan], [0, 1]]}, "F must be finite"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be"),
        ({"Q": [[1e-20, 1e-21], [0, 1e-20]]}, "Q must be"),
        ({"R": -1}, "R must be"),
        ({"R": 0}, "R must be positive definite"),
        ({"cross_cov": [2, 0]}, "With this cross_cov"),
        ({"solver": "schur"}, "solver must be one of"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        continuous_riccati(**{"F": np.eye(2), "H": [1, 0], "Q": 1, "R": 1} | change)
