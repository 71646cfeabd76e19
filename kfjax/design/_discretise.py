"""Exact discretisation, on plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model import discretise as exact
from kfjax.design import _arguments as arguments


@arguments.precise
def discretise(F: Any, Q: Any, dt: Any, *, B: Any = None, G: Any = None) -> exact.Discretised:
    """The exact discrete equivalent of dx/dt = F x + B u + G w, with u held over the interval.

    Args:
        F: The dynamics matrix, `(n, n)`.
        Q: The spectral density of w: a scalar, a diagonal or a matrix.
        dt: The interval, or an array of them, whose axes then lead in the results.
        B: How the inputs act, `(n, k)`. Without it, the result's `B` has no columns.
        G: How the noise acts, `(n, q)`. The default is the identity.

    Returns:
        `F`, `B` and `Q` of x' = F x + B u + w, where w ~ N(0, Q) and so includes G.
    """
    F, dt = arguments.square(F, "F"), arguments.finite(dt, "dt")
    arguments.require(dt >= 0, "dt must not be negative.")
    B = np.zeros((len(F), 0)) if B is None else arguments.matrix(B, "B", rows=len(F))
    G = np.eye(len(F)) if G is None else arguments.matrix(G, "G", rows=len(F))
    Q = arguments.covariance(Q, "Q", G.shape[1])
    return arguments.finite_or_raise(
        _over(*arguments.on_device((F, B, G, Q, dt))),
        "The discretisation overflowed: dt is too long for this F.",
    )


@jax.jit
def _over(F: Array, B: Array, G: Array, Q: Array, dt: Array) -> exact.Discretised:
    W = G @ Q @ G.T
    steps = jax.vmap(lambda dt: exact.discretise(F, B, (W + W.T) / 2, dt))(jnp.ravel(dt))
    return jax.tree.map(lambda part: part.reshape(dt.shape + part.shape[1:]), steps)
