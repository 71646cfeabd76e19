"""Changes of variable, in the state and in the measurement."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.arrays import is_traced
from kfjax._model.diffuse import Diffuse, is_diffuse
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start
from kfjax._model.maps import Conditional, Map, Noise, Vector
from kfjax._model.model import Model, Step
from kfjax._model.places import holds, placed
from kfjax._model.printing import Call, Whole, call_to
from kfjax._model.priors import Moments
from kfjax._model.values import resolve
from kfjax._numerics.linalg import diagonal, identity, symmetric
from kfjax.transforms._markers import a_step_ahead, argument, pinned
from kfjax.transforms._wrappers import (
    NewStateDynamics,
    NewStatePrior,
    Values,
    WrappedMap,
    WrappedSensor,
    angles_of,
)


def change_state(model: Model, A: Any, *, names: Iterable[str] | None = None) -> Model:
    """The same system, with A x for its state. Means become A x, and covariances A P A'.

    Args:
        model: The system, linear or not. Its functions still take the original state.
        A: An invertible matrix, a diagonal or a number. It may move or negate an angle, but not
            scale it or mix it with other states.
        names: For the new states. A diagonal or a number keeps the old ones.
    """
    model = pinned(model)
    A, dynamics = argument(A, "A", model), model.dynamics
    _check_invertible(A)
    _check_diffuse(model.prior, A)
    if names is None and np.ndim(at_start(A)) < 2:
        names = dynamics.names
    angles, names = _moved_angles(dynamics.angles, A, "A"), None if names is None else tuple(names)
    varies = any(place.per_step for place, _ in placed(A))
    following = a_step_ahead(A, "change_state") if varies else None
    return Model(
        ChangedDynamics(base=dynamics, angles=angles, names=names, change=A, following=following),
        ChangedSensor(model.sensor, angles_of(model.sensor), A, None),
        ChangedPrior(model.prior, A),
    )


def change_measurement(model: Model, B: Any) -> Model:
    """The same system, with B y for its measurement. Run it on data that is transformed likewise.

    `B` is a matrix `(p, m)`, a diagonal or a number. If it is invertible, the estimates are
    unchanged, and the log-likelihood falls by log |det B| at each step. It may move, negate or
    drop an angle, but not scale it or mix it with other components.
    """
    model = pinned(model)
    B = argument(B, "B", model)
    angles = _moved_angles(angles_of(model.sensor), B, "B")
    return Model(model.dynamics, ChangedSensor(model.sensor, angles, None, B), model.prior)


class ChangedDynamics(NewStateDynamics):
    """z' = A' f(A^-1 z), where A' is the next step's A."""

    change: Any = eqx.field(metadata=holds("matrix"))
    following: Any = eqx.field(metadata=holds("matrix"))  # None if A does not vary over steps

    def _printed(self) -> Call:
        names = None if self.names == self.base.names else self.names
        return call_to(change_state, self.base, A=self.change, names=names)

    def _printed_model(self, whole: Whole) -> Call | None:
        _, sensor, prior = whole
        changed = isinstance(sensor, ChangedSensor) and sensor.of_state is not None
        if not (changed and isinstance(prior, ChangedPrior)):
            return None
        return self._printed()._replace(positional=(Whole(self.base, sensor.base, prior.base),))

    def transition(self, now: Instant, like: Vector) -> Map:
        inverse = _inverse(self.change, like)
        after = self.change if self.following is None else self.following
        return _ChangedMap(self.base.transition(now, inverse @ like), self.angles, inverse, after)


class ChangedSensor(WrappedSensor):
    """y = B h(A^-1 z), where either change may be absent."""

    of_state: Any = eqx.field(metadata=holds("matrix"))
    of_measurement: Any = eqx.field(metadata=holds("matrix"))

    @property
    def reads_first_states(self) -> bool:
        return False

    def _printed(self) -> Call:
        if self.of_measurement is None:
            return call_to(change_state, self.base, A=self.of_state)
        return call_to(change_measurement, self.base, B=self.of_measurement)

    def _printed_model(self, whole: Whole) -> Call | None:
        if self.of_measurement is None:
            return None
        return self._printed()._replace(positional=(whole._replace(sensor=self.base),))

    def observation(self, now: Instant, like: Vector) -> Map:
        inverse = identity(len(like), like)
        if self.of_state is not None:
            inverse = _inverse(self.of_state, like)
        h = self.base.observation(now, inverse @ like)
        if self.of_measurement is None:
            return _ChangedMap(h, h.angles, inverse, 1.0)
        if h.angles != angles_of(self.base):
            raise ValueError("To change its measurement, the sensor must list its `angles`.")
        return _ChangedMap(h, self.angles, inverse, self.of_measurement)


class ChangedPrior(NewStatePrior):
    change: Any = eqx.field(metadata=holds("matrix"))

    def _printed(self) -> Call:
        return call_to(change_state, self.base, A=self.change)

    def moments(self, step: Step) -> Moments:
        mean, cov = self.base.moments(self.base_step(step))
        A = _matrix(self.change, mean, "A")
        if not is_diffuse(self.base):
            return Moments(A @ mean, symmetric(A @ cov @ A.T))
        # A prior can be diffuse only along whole states, so there must be as many as before.
        was = diagonal(cov) == jnp.inf
        diffuse = ((A != 0) & was[None]).any(1)
        cov = symmetric(A @ jnp.where(jnp.isinf(cov), 0, cov) @ A.T)
        cov = jnp.where(
            diffuse[:, None] | diffuse[None], jnp.diag(jnp.where(diffuse, jnp.inf, 0)), cov
        )
        return Moments(A @ mean, jnp.where(diffuse.sum() == was.sum(), cov, jnp.nan))

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        x = self.base.sample(key, self.base_step(step))
        return _matrix(self.change, x, "A") @ x


@dataclasses.dataclass(frozen=True)
class _ChangedMap(WrappedMap):
    """y = after (f(before x) + noise)."""

    before: Float[Array, "n n"]
    after: Any

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        given = self.f.tangent(self.before @ x, self._original(cov), slope)
        after, (G, Q) = _matrix(self.after, given.value, "B"), given.noise.factors()
        A, noise = after @ given.A @ self.before, Noise.through(after @ G, Q)
        return Conditional(x, after @ given.value, A, noise, given.fault)

    def checked_values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Values:
        values, fault = self.f.checked_values(xs @ self.before.T, self._original(cov))
        return values @ _matrix(self.after, values[0], "B").T, fault

    def _original(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return self.before @ jnp.where(jnp.isinf(cov), 0, cov) @ self.before.T


def _matrix(change: Any, like: Vector, name: str) -> Float[Array, "p n"]:
    """The matrix for a number, a diagonal or a matrix that is to multiply `like`."""
    change, n = jnp.asarray(change, like.dtype), len(like)
    if change.shape in ((), (n,)):
        return identity(n, like) * jnp.broadcast_to(change, (n, n))
    if change.ndim != 2 or change.shape[1] != n:
        raise ValueError(
            f"{name} has shape {change.shape}; expected a number, a diagonal ({n},) or a matrix "
            f"with {n} column(s). If it varies, wrap it in PerStep or PerTrack."
        )
    return change


def _inverse(change: Any, like: Vector) -> Float[Array, "n n"]:
    if jnp.ndim(change) < 2:
        return _matrix(1 / change, like, "A")
    # Rows are scaled alike first, so that the pivots do not depend on the new units.
    A = _matrix(change, like, "A")
    scale = jax.lax.stop_gradient(abs(A).max(1))
    return jnp.linalg.inv(A / scale[:, None]) / scale[None, :]


def _every_value(change: Any) -> np.ndarray | None:
    """The numbers, with one leading axis for all the tracks and steps; None if they are traced."""
    if is_traced(change):
        return None
    whole = len(jax.tree.leaves(change)) == 1
    values = np.asarray(resolve(change) if whole else at_start(change), float)
    return values.reshape(-1, *np.shape(at_start(change)))


def _check_invertible(A: Any) -> None:
    shape = np.shape(at_start(A))
    if len(shape) > 2 or len(set(shape)) > 1:
        raise ValueError(
            f"A has shape {shape}; expected a number, a diagonal or a square matrix. If it varies, "
            "wrap it in PerStep or PerTrack."
        )
    values = _every_value(A)
    if values is None or not np.isfinite(values).all():
        return
    singular = (values == 0).any()
    if len(shape) == 2:
        for axis in (-1, -2):  # so that the units do not matter
            largest = abs(values).max(axis, keepdims=True)
            values = values / np.where(largest == 0, 1, largest)
        singular = (np.linalg.matrix_rank(values) < shape[0]).any()
    if singular:
        raise ValueError("A must be invertible, or the new state would not describe the system.")


def _check_diffuse(prior: Any, A: Any) -> None:
    if (
        not isinstance(prior, Diffuse)
        or is_traced(A)
        or np.shape(at_start(A)) != (prior.n, prior.n)
    ):
        return
    if np.asarray(at_start(A))[:, list(prior.states)].any(1).sum() > len(prior.states):
        raise ValueError(
            f"A spreads the diffuse states {list(prior.states)} over the others, which a prior "
            "cannot describe. Make every state diffuse, or use a wide Gaussian."
        )


def _moved_angles(angles: tuple[int, ...], change: Any, name: str) -> tuple[int, ...]:
    """Where the angles end up. A turn of 2 pi must stay one, and must change nothing else."""
    if not angles:
        return ()
    values = _every_value(change)
    if values is not None and all(place.learnable is None for place, _ in placed(change)):
        if values.ndim < 3:
            picked = values if values.ndim == 1 else values[:, list(angles)]
            if (abs(picked) == 1).all():
                return angles
        else:
            rows = np.flatnonzero(values[:, :, list(angles)].any((0, 2)))
            picked = abs(values[:, rows])
            of_angles = picked[:, :, list(angles)]
            if (of_angles.max(-1) == 1).all() and (picked.sum(-1) == 1).all():
                return tuple(rows.tolist())
    raise ValueError(
        f"Components {list(angles)} are angles, which stay in radians. So {name} must be fixed, "
        "and may move or negate them, but not scale them or mix them with others."
    )
