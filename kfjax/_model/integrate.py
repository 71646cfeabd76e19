"""Dormand and Prince's fifth-order Runge-Kutta method, with steps that adapt to its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from kfjax._model.maps import Scalar
from kfjax._numerics.loops import repeat_while, select, short_scan

Z = TypeVar("Z")

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# For each stage: its share of the step, and its weights in the next stages and in the error.
_TIMES = (0, *map(sum, _STAGES))
_WEIGHTS = [[*(row[i] for row in _STAGES[i:]), *[0] * i] for i in range(len(_TIMES))]


def runge_kutta(rate: Callable[[Z, Scalar], Z], z: Z, s: Scalar, h: Scalar) -> tuple[Z, Z]:
    """One step of dz/ds = rate(z, s), and an estimate of its error.

    The loop over the stages carries, for each one to come, the weighted sum of the rates so far.
    """

    def plus(total: Z, weight: Scalar, term: Z) -> Z:
        return jax.tree.map(lambda a, b: a + weight * b, total, term)

    def stage(carry: tuple[Z, list[Z], Z], row: tuple[Array, ...]) -> Any:
        (_, (slope, *later), error), (time, weights, error_weight) = carry, row
        point = plus(z, h, slope)
        k = rate(point, s + time * h)
        sums = [plus(total, w, k) for total, w in zip([*later, zero], weights, strict=True)]
        return point, sums, plus(error, error_weight, k)

    zero = jax.tree.map(jnp.zeros_like, z)
    start = z, [zero] * len(_STAGES), zero
    rows = tuple(np.array(x, h.dtype) for x in (_TIMES, _WEIGHTS, _ERROR))
    end, _, error = short_scan(stage, start, rows)
    return end, jax.tree.map(lambda x: h * x, error)


@dataclasses.dataclass(frozen=True)
class Integrator:
    """How finely to integrate. With no tolerance, the steps are equal and at most `max_step`."""

    tolerance: float | None
    max_step: float | None
    max_substeps: int

    def __call__(
        self,
        rate: Callable[[Z, Scalar], Z],
        start: Z,
        dt: Scalar,
        relative_error: Callable[[Z, Z, float], Scalar],
        is_safe: Callable[[Z, Scalar, Scalar], Bool[Array, ""]],
    ) -> tuple[Z, Bool[Array, ""]]:
        """z after `dt`, and whether it got there.

        Args:
            rate: dz/ds, where s runs from 0 to `dt`.
            start: z at s = 0.
            dt: The interval.
            relative_error: A step's error as a multiple of the tolerance, from its end and error.
            is_safe: A cheap trial of a step, from z, s and h. A step that overflows would put NaN
                into reverse-mode derivatives even if it were then rejected, so it is never taken.
        """
        one = jnp.ones_like(dt)
        longest = one
        if self.max_step is not None:
            longest = 1 / jnp.maximum(jnp.ceil(lax.stop_gradient(dt) / self.max_step - 1e-6), 1)

        # `done` and `step` are fractions of dt, so the result differentiates in dt as well.
        def attempt(state: tuple[Z, Scalar, Scalar, Any]) -> tuple[Z, Scalar, Scalar, Any]:
            z, done, step, count = state
            last = done + 1.001 * step >= 1
            reached = jnp.where(last, 1, done + step)
            step = reached - done  # as rounded, so that the steps add up to the gap
            if self.tolerance is None:
                return runge_kutta(rate, z, done * dt, step * dt)[0], reached, longest, count + 1
            safe = is_safe(z, done * dt, step * dt)
            end, error = runge_kutta(rate, z, done * dt, jnp.where(safe, step, 0) * dt)
            tolerance = max(self.tolerance, 100 * float(jnp.finfo(dt.dtype).eps))
            # Errors count against the spread at the end of the gap, which grows as it is crossed.
            ratio = reached * relative_error(*lax.stop_gradient((end, error)), tolerance)
            ratio = jnp.where(safe, lax.stop_gradient(ratio), jnp.inf)
            growth = jnp.where(ratio < jnp.inf, 0.85 * lax.rsqrt(jnp.sqrt(ratio)), 0)
            following = jnp.minimum(step * jnp.clip(growth, 0.1, 4), longest)
            # Where even the rate is not finite, shorter steps cannot help: end with the NaN.
            finite = _is_finite(end)
            hopeless, accepted = ~finite & (~safe | (step < 1e-12)), finite & (ratio <= 1)
            return (
                select(accepted | hopeless, end, z),
                jnp.where(hopeless, 1, jnp.where(accepted, reached, done)),
                following,
                count + 1,
            )

        nothing_to_do = (~_is_finite(start)).astype(dt.dtype)  # as in a track that has failed
        z, done, _, _ = repeat_while(
            lambda state: (state[1] < 1) & (state[3] < self.max_substeps),
            attempt,
            (start, nothing_to_do, longest, jnp.int32(0)),
            self.max_substeps,
        )
        return z, done >= 1


def _is_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))
