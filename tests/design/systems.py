import numpy as np


def random_system(seed, n=4, m=2):
    """An unstable system with a full R, and a cross-covariance C that suits Q and R."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + m, n + m + 2))
    noise = root @ root.T
    F, H = 0.7 * rng.normal(size=(n, n)), rng.normal(size=(m, n))
    return F, H, noise[:n, :n], noise[n:, n:], noise[:n, n:]


def central_difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)
