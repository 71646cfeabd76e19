"""The dense joint Gaussian of a whole linear track: slow, obvious, and free of recursions."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag

import kfjax as kf


def random_covariance(rng, *shape, rank=None):
    root = rng.normal(size=(*shape, rank or shape[-1] + 1))
    return root @ np.swapaxes(root, -1, -2) / shape[-1]


def random_system(seed, n=3, m=2, steps=5, k=2, q=2, missing=0.25, singular_prior=False):
    """Arrays that differ at every step, with a singular G Q G', and data with gaps."""
    rng = np.random.default_rng(seed)
    system = {
        "F": rng.normal(size=(steps, n, n)) / np.sqrt(n),
        "B": rng.normal(size=(steps, n, k)),
        "G": rng.normal(size=(steps, n, q)),
        "Q": random_covariance(rng, steps, q),
        "c": rng.normal(size=(steps, n)),
        "H": rng.normal(size=(steps, m, n)),
        "D": rng.normal(size=(steps, m, k)),
        "R": random_covariance(rng, steps, m),
        "d": rng.normal(size=(steps, m)),
        "m0": rng.normal(size=n),
        "P0": random_covariance(rng, n, rank=1 if singular_prior else None),
    }
    y = 2 * rng.normal(size=(steps, m))
    y[rng.random(y.shape) < missing] = np.nan
    if missing:
        y[steps // 2] = np.nan
    return system, y, rng.normal(size=(steps, k))


def as_model(s):
    each = kf.PerStep
    return kf.Model(
        kf.LinearDynamics(
            each(s["F"]), each(s["Q"]), B=each(s["B"]), G=each(s["G"]), offset=each(s["c"])
        ),
        kf.LinearSensor(each(s["H"]), each(s["R"]), D=each(s["D"]), offset=each(s["d"])),
        kf.Gaussian(s["m0"], s["P0"]),
    )


def joint(s, u, xp=jnp):
    """The moments of all the states and all the measurements, each stacked in one vector."""
    steps, n, q = s["G"].shape
    diagonal = block_diag if xp is jnp else scipy.linalg.block_diag
    means, rows = [s["m0"]], [xp.eye(n, n + steps * q)]
    for t in range(steps - 1):
        means.append(s["F"][t] @ means[-1] + s["B"][t] @ u[t] + s["c"][t])
        rows.append(s["F"][t] @ rows[-1] + s["G"][t] @ xp.eye(q, n + steps * q, n + t * q))
    x_mean, A, H = xp.concatenate(means), xp.concatenate(rows), diagonal(*s["H"])
    x_cov = A @ _symmetrised(diagonal(s["P0"], *s["Q"])) @ A.T
    y_mean = H @ x_mean + (xp.einsum("tmk,tk->tm", s["D"], u) + s["d"]).ravel()
    return x_mean, x_cov, y_mean, H @ x_cov @ H.T + _symmetrised(diagonal(*s["R"])), x_cov @ H.T


def _symmetrised(A):
    return (A + A.T) / 2


def posterior(s, y, u, upto=None):
    """All the states given the measurements before step `upto`. It differentiates in `s`."""
    xp = jnp if any(isinstance(x, jax.core.Tracer) for x in s.values()) else np
    x_mean, x_cov, y_mean, y_cov, cross = joint(s, u, xp)
    steps, n = s["c"].shape
    seen = np.flatnonzero(~np.isnan(y[:upto]).ravel())
    S, v, C = y_cov[np.ix_(seen, seen)], y.ravel()[seen] - y_mean[seen], cross[:, seen]
    weights = xp.linalg.solve(S, v)
    cov = (x_cov - C @ xp.linalg.solve(S, C.T)).reshape(steps, n, steps, n)
    return types.SimpleNamespace(
        mean=(x_mean + C @ weights).reshape(steps, n),
        cov=xp.einsum("titj->tij", cov),
        joint_cov=cov,
        log_likelihood=-(v @ weights + xp.linalg.slogdet(2 * np.pi * S)[1]) / 2,
    )


def filtered(s, y, u, delay=0):
    """Each state given the measurements up to `delay` steps after it."""
    each = [posterior(s, y, u, upto=t + 1 + delay) for t in range(len(y))]
    return types.SimpleNamespace(
        mean=jnp.stack([p.mean[t] for t, p in enumerate(each)]),
        cov=jnp.stack([p.cov[t] for t, p in enumerate(each)]),
        log_likelihood=each[-1].log_likelihood,
    )


def assert_close(actual, expected, tolerance=1e-9):
    """Two pytrees agree, with nothing NaN."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_same_estimates(actual, expected, tolerance=1e-9):
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def unit(F=1.0, Q=1.0, H=1.0, R=1.0, mean=0.0, cov=1.0, **dynamics):
    """The scalar model with every value 1 and the prior N(0, 1), changed as asked."""
    return kf.Model(
        kf.LinearDynamics(F, Q, **dynamics), kf.LinearSensor(H, R), kf.Gaussian(mean, cov)
    )
