"""Running g-h, g-h-k and growing-memory trackers on data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from kfjax._model.arrays import as_times, intervals, is_traced
from kfjax.design import _arguments as arguments
from kfjax.design._tracker_gains import TrackerGains, check_order, polynomial_step, require_stable


class TrackerEstimates(NamedTuple):
    """Position, velocity and perhaps acceleration, after and before each reading.

    They are NaN until there has been a reading to start from.
    """

    mean: Float[Array, "T *axes order+1"]
    predicted_mean: Float[Array, "T *axes order+1"]
    innovation: Float[Array, "T *axes"]


def gh_filter(
    y: Any, gains: TrackerGains, *, dt: Any = None, times: Any = None, initial: Any = None
) -> TrackerEstimates:
    """Track positions with fixed g-h or g-h-k gains.

    Args:
        y: Positions, `(T,)` or `(T, ...)`. Each further entry is tracked by itself. At a NaN the
            track coasts, and the next update uses the whole time since the last reading.
        gains: The gains, which also fix whether an acceleration is tracked.
        dt: The time between readings; 1 if neither it nor `times` is given.
        times: The increasing time of each reading, `(T,)`.
        initial: The predicted state at the first step, `(order + 1,)` or `(..., order + 1)`.
            Without one, a growing-memory filter runs until its g falls to that of `gains`.
    """
    if not isinstance(gains, TrackerGains):
        raise ValueError("gains must be a TrackerGains, such as TrackerGains(g, h).")
    require_stable(gains)
    return _track(y, gains, gains.order, dt, times, initial)


def growing_memory_filter(
    y: Any, *, order: int = 1, dt: Any = None, times: Any = None
) -> TrackerEstimates:
    """Track positions by fitting a line (order 1) or a parabola (2) to all readings so far.

    It is the Kalman filter with Q = 0 and a flat prior, and stays so with gaps and uneven times.
    A derivative is zero until there are readings enough to tell it. See `gh_filter` for the rest.
    """
    check_order(order)
    return _track(y, None, order, dt, times, None)


def _track(
    y: Any, gains: TrackerGains | None, order: int, dt: Any, times: Any, initial: Any
) -> TrackerEstimates:
    y = arguments.on_device(arguments.readings(y))
    state_shape = (*y.shape[1:], order + 1)
    if initial is not None:
        initial = arguments.on_device(arguments.finite(initial, "initial"))
        if initial.shape not in (state_shape, state_shape[-1:]):
            raise ValueError(f"initial has shape {initial.shape}; expected {state_shape}.")
        initial = jnp.broadcast_to(initial, state_shape).reshape(-1, order + 1)
    flat = _run(y.reshape(len(y), -1), _periods(len(y), dt, times), gains, initial, order)
    return TrackerEstimates(*(part.reshape(y.shape + part.shape[2:]) for part in flat))


def _periods(steps: int, dt: Any, times: Any) -> Float[Array, " T"]:
    """The time from each step to the next."""
    if times is None:
        return jnp.full(steps, arguments.scalar(1.0 if dt is None else dt, "dt", positive=True))
    if dt is not None:
        raise ValueError("Give either dt or times, not both.")
    times = as_times(times)
    if times.shape != (steps,):
        raise ValueError(f"times has shape {times.shape}, but y has {steps} steps.")
    periods = arguments.finite(intervals(times), "times")
    if not is_traced(periods) and np.any(periods[:-1] <= 0):
        step = np.argmax(periods <= 0) + 1
        raise ValueError(
            f"times must increase, as a tracker divides by T, but step {step} does not."
        )
    return arguments.on_device(periods)


@partial(jax.jit, static_argnums=4)
@partial(jax.vmap, in_axes=(1, None, None, 0, None), out_axes=1)
@arguments.precise
def _run(
    y: Array, periods: Array, gains: TrackerGains | None, initial: Array | None, order: int
) -> TrackerEstimates:
    # Time counts in first periods, which keeps the powers of T in range.
    period = jax.lax.stop_gradient(jnp.where(periods[0] > 0, periods[0], 1.0))
    units = period ** -jnp.arange(order + 1.0)

    def step(state: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], Any]:
        (predicted, root, count, elapsed), (y, dt) = state, row
        seen = ~jnp.isnan(y)
        innovation = jnp.where(seen, y - predicted[0], 0.0)
        K = jnp.zeros(order + 1) if gains is None else gains.vector(elapsed)
        if initial is None:
            root, growing = _growing_memory_gain(root, count, seen)
            if gains is not None:
                starting = (count <= order) | (
                    TrackerGains.growing_memory(count, order=order).g > gains.g
                )
                growing = jnp.where(starting, growing, K)
            K = growing
        mean = predicted + K * innovation

        known = (count > 0) | (initial is not None)
        record = TrackerEstimates(
            jnp.where(known | seen, mean * units, jnp.nan),
            jnp.where(known, predicted * units, jnp.nan),
            jnp.where(known & seen, innovation, jnp.nan),
        )
        predicted, root = polynomial_step(dt, order) @ mean, root @ polynomial_step(-dt, order)
        return (predicted, root, count + seen, jnp.where(seen, 0.0, elapsed) + dt), record

    mean = jnp.zeros(order + 1) if initial is None else initial / units
    first = jnp.where(periods[0] > 0, periods[0] / period, 1.0)
    state = (mean, jnp.zeros((order + 1, order + 1)), jnp.zeros(()), first)
    return jax.lax.scan(step, state, (y, periods / period))[1]


def _growing_memory_gain(root: Array, count: Array, seen: Array) -> tuple[Array, Array]:
    """Add a position to the triangular root of the information, and find the gain for it."""
    n = len(root)
    position = jnp.eye(n)[0]
    row = jnp.where(seen, position, 0.0)
    for i in range(n):
        squared = root[i, i] ** 2 + row[i] ** 2
        length = jnp.sqrt(jnp.where(squared > 0, squared, 1.0))
        cos, sin = jnp.where(squared > 0, root[i, i] / length, 1.0), row[i] / length
        root, row = root.at[i].set(cos * root[i] + sin * row), cos * row - sin * root[i]
    root = jnp.triu(root)
    # With too few readings, the leading block fits the polynomial of the degree they allow.
    told = jnp.arange(n) < count + seen
    leading = jnp.where(told[:, None] & told[None, :], root, jnp.eye(n))
    return root, cho_solve((leading, False), position)
