"""The dense joint Gaussian of a track whose noises are correlated in any way."""

import types

import numpy as np
from scipy.linalg import block_diag

from tests import oracle


def posterior(s, y, u, *, cross=0.0, more_w=0.0, more_v=0.0):
    """`cross` is the covariance of all the w with all the v; the others add to their own."""
    steps, n, q = s["G"].shape
    x_mean, _, y_mean, _, _ = oracle.joint(s, u, np)
    size = n + steps * q + y.size
    rows = [np.eye(n, size)]
    for t in range(steps - 1):
        rows.append(s["F"][t] @ rows[-1] + s["G"][t] @ np.eye(q, size, n + t * q))
    X = np.concatenate(rows)
    seen = ~np.isnan(y.ravel())
    Y = (block_diag(*s["H"]) @ X + np.eye(y.size, size, size - y.size))[seen]
    cross = cross + np.zeros((steps * q, y.size))
    Q, R = block_diag(*s["Q"]) + more_w, block_diag(*s["R"]) + more_v
    sources = block_diag(s["P0"], np.block([[Q, cross], [cross.T, R]]))
    S, C, v = Y @ sources @ Y.T, X @ sources @ Y.T, (y.ravel() - y_mean)[seen]
    cov = (X @ sources @ X.T - C @ np.linalg.solve(S, C.T)).reshape(steps, n, steps, n)
    return types.SimpleNamespace(
        mean=(x_mean + C @ np.linalg.solve(S, v)).reshape(steps, n),
        cov=np.einsum("titj->tij", cov),
        log_likelihood=-(v @ np.linalg.solve(S, v) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2,
    )


def leading(estimates, n):
    """The estimates of the first n states."""
    mean, cov = np.asarray(estimates.mean), np.asarray(estimates.cov)
    return types.SimpleNamespace(
        mean=mean[..., :n], cov=cov[..., :n, :n], log_likelihood=estimates.log_likelihood
    )
