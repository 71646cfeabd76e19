"""Every form with every way of taking a measurement, and a summary to differentiate."""

import jax.numpy as jnp
import numpy as np

import kfjax as kf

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


def summary(estimates):
    """The likelihood, and a random projection each of the means and of the covariances."""
    rng = np.random.default_rng(0)
    projections = [(x * rng.normal(size=x.shape)).sum() for x in (estimates.mean, estimates.cov)]
    return jnp.stack([estimates.log_likelihood, *projections])
