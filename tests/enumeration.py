"""Exact posteriors of models with discrete choices: a dense joint Gaussian for each history."""

import types

import numpy as np
from scipy.special import logsumexp

from tests import oracle


def mixed(weights, means, covs):
    """The mean and covariance of a mixture whose components run along the first axis."""
    mean = np.tensordot(weights, means, 1)
    d = means - mean
    return mean, np.tensordot(weights, covs + d[..., :, None] * d[..., None, :], 1)


def posterior(histories, y, u, upto=None):
    """All the states given the data before `upto`. A history is a probability and a system."""
    each = [oracle.posterior(system, y, u, upto) for _, system in histories]
    log_weights = np.log([p for p, _ in histories]) + [p.log_likelihood for p in each]
    total = logsumexp(log_weights)
    weights, means = np.exp(log_weights - total), np.stack([p.mean for p in each])
    covs, (steps, n) = np.stack([p.cov for p in each]), means.shape[1:]
    joint_covs = np.stack([p.joint_cov.reshape(steps * n, -1) for p in each])
    joint = mixed(weights, means.reshape(len(each), -1), joint_covs)[1].reshape(steps, n, steps, n)
    mean, cov = mixed(weights, means, covs)
    return types.SimpleNamespace(
        mean=mean,
        cov=cov,
        lag_cov=np.einsum("titj->tij", joint[:-1, :, 1:]),
        log_likelihood=total,
        weights=weights,
        means=means,
        covs=covs,
    )


def filtered(histories, y, u):
    """Each state, and each history's probability, given the data up to that step."""
    each = [posterior(histories, y, u, t + 1) for t in range(len(y))]
    return types.SimpleNamespace(
        mean=np.stack([p.mean[t] for t, p in enumerate(each)]),
        cov=np.stack([p.cov[t] for t, p in enumerate(each)]),
        weights=np.stack([p.weights for p in each]),
        log_likelihood=each[-1].log_likelihood,
    )


def unit(steps):
    """The scalar system with every value 1, no offsets, and the prior N(0, 1)."""
    system = {key: np.full((steps, 1, 1), float(key not in "BD")) for key in "FBGQHDR"}
    offsets = np.zeros((steps, 1))
    return system | {"c": offsets, "d": offsets, "m0": np.zeros(1), "P0": np.eye(1)}
