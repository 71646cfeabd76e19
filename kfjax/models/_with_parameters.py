"""The parts of a model whose parameters have become states."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.arrays import is_traced
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.diffuse import Diffuse
from kfjax._model.flow import Flow
from kfjax._model.functions import Instant
from kfjax._model.inspection import marked_values, spectral_density
from kfjax._model.maps import Conditional, Map, Noise, Scalar, Vector, value_and_jacobian
from kfjax._model.model import Step
from kfjax._model.places import holds
from kfjax._model.printing import Call, Joined, Readable, Whole
from kfjax._model.priors import AbstractPrior, Moments
from kfjax._model.shapes import as_covariance
from kfjax._numerics.linalg import identity
from kfjax.transforms._appended import AppendedPrior
from kfjax.transforms._wrappers import NewStateDynamics, WrappedSensor

T = TypeVar("T")


def key_of(place: str) -> str:
    """What `as_states` calls the parameter at this place, whatever wraps it."""
    return ".".join(word for word in place.split(".") if word != "base")


class Slot(NamedTuple):
    """One parameter: where it is in its part of the model, and where among the new states."""

    place: str
    shape: tuple[int, ...]
    start: int


def replaced(part: T, values: dict[str, Callable[[Any], Any]]) -> T:
    pairs, structure = marked_values(part)
    if missing := set(values) - {place.name for place, _ in pairs}:
        raise ValueError(f"{min(missing)} belongs to one mode or component, so cannot be a state.")
    new = [values[place.name](x) if place.name in values else x for place, x in pairs]
    return jax.tree.unflatten(structure, new)


def _given(part: T, slots: tuple[Slot, ...], theta: Vector) -> T:
    """`part` with the parameters that these states hold."""

    def reader(slot: Slot) -> Callable[[Any], Array]:
        return lambda _: theta[slot.start : slot.start + math.prod(slot.shape)].reshape(slot.shape)

    return replaced(part, {slot.place: reader(slot) for slot in slots})


class Drift(Readable):
    """The covariance that one parameter gains in a unit of time."""

    Q: Any = eqx.field(metadata=holds("covariance"))
    size: int = eqx.field(static=True)


class WithParameters(NewStateDynamics):
    """The state is (x, theta), where theta is a random walk that the dynamics of x may read."""

    slots: tuple[Slot, ...] = eqx.field(static=True)
    drifts: tuple[Drift, ...]

    @property
    def size(self) -> int:
        """How many states it adds."""
        return sum(drift.size for drift in self.drifts)

    @property
    def linear(self) -> bool:
        return self.base.linear and not self.slots

    def _printed(self) -> Call:
        return Call("as_states", (self.base,), {})

    def _printed_model(self, whole: Whole) -> Call | None:
        _, sensor, prior = whole
        appended = isinstance(prior, AppendedPrior) and isinstance(prior.tail, Independent)
        if not (appended and isinstance(sensor, ReadsParameters)):
            return None
        parts = {"dynamics": self.base, "sensor": sensor.base}
        owned = (("dynamics", self.slots), ("sensor", sensor.slots))
        order = sorted(
            (slot.start, f"{part}.{slot.place}") for part, slots in owned for slot in slots
        )
        tail: Any = prior.tail
        priors = dict(zip((place for _, place in order), tail.parts, strict=False))
        # The parts hold mere stand-ins for the parameters, whose values and markers are here.
        pairs, structure = marked_values(parts)
        values = [priors[at.name].value if at.name in priors else x for at, x in pairs]
        model = Whole(**jax.tree.unflatten(structure, values), prior=prior.base)
        variances = {key_of(at): math.inf if x.flat else x.cov for at, x in priors.items()}
        drifts = zip(variances, (drift.Q for drift in self.drifts), strict=False)
        drift = {
            key: Q
            for key, Q in drifts
            if is_traced(Q) or not isinstance(Q, np.ndarray | Array) or Q.any()
        }
        return Call("as_states", (model, variances), {"drift": drift} if drift else {})

    def transition(self, now: Instant, like: Vector) -> Map:
        base, why = self.base, "that is the size of its parameter"
        drift = block_diag(*(as_covariance(d.Q, d.size, "A drift", why) for d in self.drifts))
        n = len(like) - self.size
        if not (self.slots and isinstance(base, ContinuousDynamics)):
            held = lambda theta: _given(base, self.slots, theta).transition(now, like[:n])  # noqa: E731
            return _Parametric(held, n, drift * now.dt, self.angles, self.linear)

        # Integrated together, so that what theta does within a gap reaches x.
        def f(z: Vector, s: Scalar) -> Vector:
            rate = _given(base, self.slots, z[n:]).rate(z[:n], now.after(s))
            return jnp.concatenate([rate, jnp.zeros_like(z[n:])])

        def W(z: Vector, s: Scalar) -> Float[Array, "n n"]:
            own = spectral_density(_given(base, self.slots, z[n:]), now.after(s), z[:n])
            return block_diag(own, drift)

        return Flow(f, W, now.dt, base.integrator, self.angles)


class ReadsParameters(WrappedSensor):
    """A sensor of (x, theta), which may read some of its parameters from theta."""

    slots: tuple[Slot, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    additive: bool = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.base.linear and self.additive

    @property
    def reads_first_states(self) -> bool:
        return self.base.reads_first_states and self.additive

    def _printed(self) -> Call:
        return Call("as_states", (self.base,), {})

    def observation(self, now: Instant, like: Vector) -> Map:
        n = len(like) - self.size

        def given(theta: Vector) -> Map:
            return _given(self.base, self.slots, theta).observation(now, like[:n])

        return _Parametric(given, n, None, given(like[n:]).angles, self.linear)


@dataclasses.dataclass(frozen=True)
class _Parametric(Map):
    """A map of (x, theta), from one of x for each theta. With `drift`, theta follows its result."""

    given: Callable[[Vector], Map]
    n: int
    drift: Float[Array, "k k"] | None
    angles: tuple[int, ...]
    linear: bool = False

    def _value(self, x: Vector, theta: Vector, cov: Array) -> Float[Array, " m"]:
        return self.given(theta).values(x[None], cov[: self.n, : self.n])[0]

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        n, theta = self.n, x[self.n :]
        own = self.given(theta).tangent(x[:n], cov[:n, :n], slope)
        in_theta = jnp.zeros((len(own.value), len(theta)), x.dtype)
        if slope:
            _, in_theta = value_and_jacobian(lambda theta: self._value(x[:n], theta, cov), theta)
        A = jnp.hstack([own.A, in_theta])
        if self.drift is None:
            return own._replace(point=x, A=A)
        value, A = jnp.concatenate([own.value, theta]), jnp.vstack([A, identity(len(x), x)[n:]])
        return Conditional(x, value, A, Noise(block_diag(own.noise.cov, self.drift)), own.fault)

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        thetas = xs[:, self.n :]
        own = jax.vmap(self._value, (0, 0, None))(xs[:, : self.n], thetas, cov)
        return own if self.drift is None else jnp.hstack([own, thetas])


class ParameterPrior(AbstractPrior):
    """A Gaussian about a parameter's value, of any shape, or a `flat` prior."""

    value: Any = eqx.field(metadata=holds("vector"))
    cov: Any = eqx.field(metadata=holds("covariance"))
    flat: Diffuse | None

    def _printed(self) -> Call:
        cov = self.cov if self.flat is None else math.inf
        return Call("Gaussian", (), {"mean": self.value, "cov": cov})

    def moments(self, step: Step) -> Moments:
        mean = jnp.ravel(self.value)
        if self.flat is not None:
            return Moments(mean, self.flat.moments(step).cov)
        why = "that is the size of its parameter"
        return Moments(mean, as_covariance(self.cov, len(mean), "A prior variance", why))

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        return super().sample(key, step) if self.flat is None else self.flat.sample(key, step)


class Independent(AbstractPrior):
    """Several priors, for states that lie one after another."""

    parts: tuple[AbstractPrior, ...]

    def _printed(self) -> Joined:
        return Joined("followed by", self.parts)

    def moments(self, step: Step) -> Moments:
        means, covs = zip(*(part.moments(step) for part in self.parts), strict=True)
        return Moments(jnp.concatenate(means), block_diag(*covs))

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        pairs = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return jnp.concatenate([part.sample(own, step) for part, own in pairs])
