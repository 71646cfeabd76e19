"""One number for how much an error costs."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax.design import _arguments as arguments


@arguments.precise
def quadratic_risk(cov: Any, weight: Any = 1.0) -> Float[Array, "*steps"]:
    """The expected loss E[e' M e] = trace(M P) of an error e with the covariance P.

    Args:
        cov: P, `(..., n, n)`.
        weight: M: a scalar (times the identity), a diagonal, or a positive semidefinite matrix.
    """
    P = arguments.on_device(arguments.finite(cov, "cov"))
    if P.ndim < 2 or P.shape[-1] != P.shape[-2]:
        raise ValueError(f"cov has shape {P.shape}; expected (..., n, n).")
    M = arguments.on_device(arguments.covariance(weight, "weight", P.shape[-1]))
    return jnp.einsum("ij,...ji->...", M, P)
