"""Every form with every way of taking a measurement, and quick ways to check them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from tests.oracle import assert_close

FORMS = ["standard", "joseph", "sqrt", "ud", "information"]
FACTORED = {
    "carlson": kf.KF("sqrt", sequential="carlson"),
    "potter": kf.KF("sqrt", sequential="potter"),
    "sqrt-block": kf.KF("sqrt", sequential=False),
    "bierman": kf.KF("ud", sequential=True),
    "ud-block": kf.KF("ud", sequential=False),
}
VARIANTS = FACTORED | {
    "standard": kf.KF("standard", sequential=True),
    "standard-block": kf.KF("standard", sequential=False),
    "joseph": kf.KF("joseph", sequential=True),
    "joseph-block": kf.KF("joseph", sequential=False),
    "information": kf.KF("information"),
}


# These programs run once, so optimising them is wasted. A traced model also has no known zeros,
# and so shares one compilation with all others of its shape.
jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@functools.partial(jit, static_argnames="keep")
def smooth(model, y, inputs, method, keep):
    return kf.smooth(model, y, inputs=inputs, method=method, keep=keep)


def summary(estimates):
    """The likelihood, and a random projection each of the means and of the covariances."""
    rng = np.random.default_rng(0)
    projections = [(x * rng.normal(size=x.shape)).sum() for x in (estimates.mean, estimates.cov)]
    return jnp.stack([estimates.log_likelihood, *projections])


def assert_same_derivatives(actual, expected, system, *, reverse):
    """Of the summaries of two functions of a system, along a random change in each of its arrays.

    The second is differenced. Reverse mode, which is slower to compile, checks the summary's sum.
    """
    rng = np.random.default_rng(0)
    if reverse:
        gradient = jit(jax.grad(lambda s: summary(actual(s)).sum()))(system)
    forward = jit(lambda s, change: jax.jvp(lambda s: summary(actual(s)), (s,), (change,))[1])
    for name, value in system.items():
        move = rng.normal(size=value.shape)
        up, down = (summary(expected(system | {name: value + h * move})) for h in (1e-6, -1e-6))
        slopes = (up - down) / 2e-6
        if reverse:
            assert_close(np.vdot(gradient[name], move), slopes.sum(), 1e-6)
        else:
            still = jax.tree.map(np.zeros_like, system)
            assert_close(forward(system, still | {name: move}), slopes, 1e-6)
