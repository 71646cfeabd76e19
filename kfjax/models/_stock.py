"""What the stock motion models share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.maps import Vector


class Motion(ContinuousDynamics):
    """Continuous dynamics with named states, whose noise may have parameters of its own."""

    def __init__(
        self, f: Any, Q: Any, *, noise_params: dict[str, Any] | None = None, **arguments: Any
    ) -> None:
        super().__init__(f, Q, **arguments)
        self.params = self.params | (noise_params or {})

    def _check_size(self, like: Vector) -> None:
        check_size(self.names or (), like)

    def rate(self, x: Vector, now: Any) -> Vector:
        self._check_size(x)
        return super().rate(x, now)


def check_size(names: tuple[str, ...], like: Vector) -> None:
    if len(like) != len(names):
        raise ValueError(
            f"The prior has {len(like)} state(s), but the model was made for {len(names)}: "
            f"{', '.join(names)}."
        )


def on_each_axis(one: Float[Array, "k k"], across: Float[Array, "d d"]) -> Float[Array, "n n"]:
    """The Kronecker product, which lays out a matrix for one axis over all of them."""
    product = one[:, None, :, None] * across[None, :, None, :]
    return product.reshape(len(one) * len(across), -1)


def series_or_formula(
    z: Float[Array, ""],
    limit: float,
    coefficients: Float[np.ndarray, "terms k"],
    formula: Callable[[Float[Array, ""]], list[Array]],
) -> Float[Array, " k"]:
    """Functions of z whose formulas cancel near zero: below `limit`, their power series instead.

    Each branch sees only arguments that it is good for, so the derivatives are finite too.
    """
    near = z < limit
    small, table = jnp.where(near, z, 0), coefficients.astype(z.dtype)
    total = table[-1]
    for row in table[-2::-1]:
        total = total * small + row
    return jnp.where(near, total, jnp.stack(formula(jnp.where(near, limit, z))))


def norm(v: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """The length, with zero derivatives at zero, where it has none."""
    squared = (v * v).sum(-1)
    # Any nearer to zero, the powers of 1 / length in the higher derivatives would overflow.
    zero = squared < float(jnp.finfo(v.dtype).tiny) ** 0.4
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squared)))
