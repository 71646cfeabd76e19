"""The other libraries, called so that they give what kfjax gives. Each is imported when used."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import ballistic_rate, runge_kutta

MOMENTS = ["filtered_means", "filtered_covariances"]


def dynamax_ekf(system, fields):
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    return lambda p, y: extended_kalman_filter(system.dynamax(p), y, output_fields=fields)


def filtered(posterior):
    return posterior.filtered_means, posterior.filtered_covariances


def plain_ekf(system, p, y):
    """The textbook EKF, as a JAX user would write it: the log-likelihood, and the moments."""

    def step(belief, reading):
        x, P = belief
        H = jax.jacfwd(system.h)(x)
        e = reading - system.h(x)
        S = H @ P @ H.T + jnp.diag(p["R"])
        K = jnp.linalg.solve(S, H @ P).T
        x, P = x + K @ e, P - K @ S @ K.T
        F = jax.jacfwd(system.f)(x, p["drag"])
        term = jax.scipy.stats.multivariate_normal.logpdf(e, jnp.zeros_like(e), S)
        return (system.f(x, p["drag"]), F @ P @ F.T + jnp.diag(p["Q"])), (term, (x, P))

    _, (terms, moments) = jax.lax.scan(step, (system.mean, jnp.diag(system.variances)), y)
    return terms.sum(), moments


def plain_continuous_ekf(system, p, y, gaps):
    """The log-likelihood, with one Runge-Kutta step of the mean and the covariance for each gap."""
    density = p["Q"] * np.diag([0.0, 0, 0, 1, 1, 1])

    def rate(moments):
        x, P = moments[0], moments[1:]
        JP = jax.jacfwd(ballistic_rate)(x, p["drag"]) @ P
        return jnp.vstack([ballistic_rate(x, p["drag"]), JP + JP.T + density])

    def step(moments, row):
        reading, dt = row
        x, P = moments[0], moments[1:]
        S = P[:3, :3] + p["R"] * jnp.eye(3)
        K = jnp.linalg.solve(S, P[:3]).T
        term = jax.scipy.stats.multivariate_normal.logpdf(reading, x[:3], S)
        updated = jnp.vstack([x + K @ (reading - x[:3]), P - K @ S @ K.T])
        return runge_kutta(rate, updated, dt), term

    start = jnp.vstack([system.mean, jnp.diag(system.variances)])
    return jax.lax.scan(step, start, (y, gaps))[1].sum()


def statsmodels_filter(s, y, **options):
    """With no tolerance, so that it computes every gain rather than freezing one that settles."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    peer = KalmanFilter(*s.H.shape, tolerance=0, design=s.H, obs_cov=s.R, transition=s.F, **options)
    peer["selection"] = np.eye(len(s.F))
    peer["state_cov"] = s.Q
    peer.bind(np.array(y))
    peer.initialize_known(s.mean, s.cov)
    return peer


def kalman_py_filter(s):
    """kalman-py starts with a prediction, so its prior lies one step back."""
    import kalman_py

    back = np.linalg.inv(s.F)
    return kalman_py.KalmanFilter(s.F, s.H, s.Q, s.R, back @ s.mean, back @ (s.cov - s.Q) @ back.T)
