"""Turning a model's parameters into states, which the filter then estimates."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._backend.linalg import identity
from kfjax._model.continuous import ContinuousDynamics
from kfjax._model.diffuse import Diffuse
from kfjax._model.flow import Flow
from kfjax._model.functions import Instant
from kfjax._model.integrate import Scalar
from kfjax._model.maps import Conditional, Map, Noise, Vector
from kfjax._model.model import Model, Step
from kfjax._model.places import holds, placed
from kfjax._model.priors import AbstractPrior, Moments
from kfjax._model.shapes import as_covariance
from kfjax._model.values import Marker
from kfjax.design._matrices import first
from kfjax.models._layout import distinct
from kfjax.models._parameters import shape_of
from kfjax.transforms._appended import AppendedPrior
from kfjax.transforms._markers import argument, pinned
from kfjax.transforms._wrappers import NewStateDynamics, WrappedSensor, angles_of

T = TypeVar("T")


class Slot(NamedTuple):
    """One parameter: where it is in its part of the model, and where among the new states."""

    place: str
    shape: tuple[int, ...]
    start: int


def as_states(
    model: Model, variances: Mapping[str, Any], *, drift: Mapping[str, Any] | None = None
) -> Model:
    """The model with some parameters of its dynamics or sensor appended to the state.

    Each starts as a Gaussian about the value that it had. If that value was marked to be learned,
    `fit` now learns this mean.

    Args:
        model: The system, with stock parts or a user's own.
        variances: For each parameter its prior covariance, or `inf` if nothing is known. The keys
            are those of `fit`, such as "dynamics.drag", or enough of their end, such as "drag".
        drift: For those that are not constant, the covariance that they gain in a unit of time.
    """
    model = pinned(model)
    if not isinstance(variances, Mapping) or not variances:
        raise ValueError("Give each parameter's prior variance by name, as in {'drag': 1e-4}.")
    choices = _parameters(model)
    keys = [_full_key(key, choices) for key in variances]
    drifting = {_full_key(key, choices): value for key, value in (drift or {}).items()}
    if len(set(keys)) < len(keys) or not set(drifting) <= set(keys):
        raise ValueError("Name each parameter once in variances, and only those in drift.")

    slots, priors, drifts, names = {"dynamics": [], "sensor": []}, [], [], []
    for key, (given, variance) in zip(keys, variances.items(), strict=True):
        part, _, place = choices[key].place.partition(".")
        value = choices[key].value
        slots[part].append(Slot(place, shape_of(value), len(names)))
        size = math.prod(shape_of(value))
        flat = np.ndim(variance) == 0 and not isinstance(variance, Marker) and variance == math.inf
        cov = None if flat else argument(variance, f"{key}.variance", model)
        priors.append(ParameterPrior(value, cov, Diffuse(size) if flat else None))
        drifts.append(Drift(argument(drifting.get(key, 0.0), f"{key}.drift", model), size))
        label = given.removeprefix(f"{part}.").replace(".", "_")
        names += [f"{label}_{i}" for i in range(size)] if shape_of(value) else [label]

    size, own = len(names), model.dynamics.names
    names = own and distinct([*own, *names], "Rename the parameter, or the state.")
    angles = tuple(i - size if i < 0 else i for i in model.dynamics.angles)
    in_dynamics, in_sensor = tuple(slots["dynamics"]), tuple(slots["sensor"])
    dynamics, sensor = _unmarked(model.dynamics, in_dynamics), _unmarked(model.sensor, in_sensor)
    additive = all(choices[key].additive for key in keys if key.startswith("sensor."))
    return Model(
        WithParameters(dynamics, angles, names, in_dynamics, tuple(drifts)),
        ReadsParameters(sensor, angles_of(sensor), in_sensor, size, additive),
        AppendedPrior(model.prior, Independent(tuple(priors))),
    )


class _Choice(NamedTuple):
    place: str
    value: Any
    additive: bool  # whether it is only added to the result
    refusal: str | None


def _values(tree: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """The place of each array, with the array inside its markers, and the structure around them."""
    values, structure = jax.tree.flatten(tree, lambda x: isinstance(x, Marker))
    outline = placed(jax.tree.unflatten(structure, [0.0] * len(values)))
    return [(place, value) for (place, _), value in zip(outline, values, strict=True)], structure


def _parameters(model: Model) -> dict[str, _Choice]:
    choices = {}
    for place, value in _values({"dynamics": model.dynamics, "sensor": model.sensor})[0]:
        leaves = placed(value)
        if not leaves or not jnp.issubdtype(leaves[0][1].dtype, jnp.floating):
            continue
        refusal = None
        if place.kind == "covariance" or place.name.endswith(("_Q", ".G")):
            refusal = "acts only on the noise, where a filter cannot see it. Learn it with fit"
        elif any(inner.per_step for inner, _ in leaves):
            refusal = "is PerStep. Give it one value, and let it drift"
        elif not eqx.is_array(first(value)):
            continue
        key = place.name.replace(".base.", ".").replace(".base.", ".")
        choices[key] = _Choice(place.name, value, place.kind == "vector", refusal)
    return choices


def _full_key(key: str, choices: dict[str, _Choice]) -> str:
    matches = [name for name in choices if name == key or name.endswith(f".{key}")]
    if len(matches) != 1:
        usable = matches or [name for name, choice in choices.items() if choice.refusal is None]
        raise ValueError(
            f"{key!r} names {len(matches)} parameters of the model; expected one of "
            f"{', '.join(usable)}."
        )
    if refusal := choices[matches[0]].refusal:
        raise ValueError(f"{matches[0]} cannot be a state, because it {refusal}.")
    return matches[0]


def _replaced(part: T, values: dict[str, Callable[[Any], Any]]) -> T:
    pairs, structure = _values(part)
    if missing := set(values) - {place.name for place, _ in pairs}:
        raise ValueError(f"{min(missing)} belongs to one mode or component, so cannot be a state.")
    new = [values[place.name](x) if place.name in values else x for place, x in pairs]
    return jax.tree.unflatten(structure, new)


def _unmarked(part: T, slots: tuple[Slot, ...]) -> T:
    """`part` with plain stand-ins for the parameters, whose markers move to the prior."""
    return _replaced(part, {slot.place: first for slot in slots})


def _given(part: T, slots: tuple[Slot, ...], theta: Vector) -> T:
    """`part` with the parameters that these states hold."""

    def reader(slot: Slot) -> Callable[[Any], Array]:
        return lambda _: theta[slot.start : slot.start + math.prod(slot.shape)].reshape(slot.shape)

    return _replaced(part, {slot.place: reader(slot) for slot in slots})


class Drift(eqx.Module):
    """The covariance that one parameter gains in a unit of time."""

    Q: Any = holds("covariance")
    size: int = eqx.field(static=True)


class WithParameters(NewStateDynamics):
    """The state is (x, theta), where theta is a random walk that the dynamics of x may read."""

    slots: tuple[Slot, ...] = eqx.field(static=True)
    drifts: tuple[Drift, ...]

    @property
    def linear(self) -> bool:
        return self.base.linear and not self.slots

    def transition(self, now: Instant, like: Vector) -> Map:
        base, why = self.base, "that is the size of its parameter"
        drift = block_diag(*(as_covariance(d.Q, d.size, "A drift", why) for d in self.drifts))
        n = len(like) - len(drift)
        if not (self.slots and isinstance(base, ContinuousDynamics)):
            held = lambda theta: _given(base, self.slots, theta).transition(now, like[:n])  # noqa: E731
            return _Parametric(held, n, drift * now.dt, self.angles, self.linear)

        # Integrated together, so that what theta does within a gap reaches x.
        def f(z: Vector, s: Scalar) -> Vector:
            later = dataclasses.replace(now, t=now.t + s)
            rate = _given(base, self.slots, z[n:]).rate(z[:n], later)
            return jnp.concatenate([rate, jnp.zeros_like(z[n:])])

        def W(z: Vector, s: Scalar) -> Float[Array, "n n"]:
            later = dataclasses.replace(now, t=now.t + s)
            return block_diag(_given(base, self.slots, z[n:])._noise(z[:n], later).cov, drift)

        return Flow(f, W, now.dt, base.integrator, self.angles)


class ReadsParameters(WrappedSensor):
    """A sensor of (x, theta), which may read some of its parameters from theta."""

    slots: tuple[Slot, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    additive: bool = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.base.linear and self.additive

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

    def tangent(self, x: Vector, cov: Float[Array, "n n"]) -> Conditional:
        n, theta = self.n, x[self.n :]
        own = self.given(theta).tangent(x[:n], cov[:n, :n])
        A = jnp.hstack([own.A, jax.jacfwd(self._value, 1)(x[:n], theta, cov)])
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

    value: Any = holds("vector")
    cov: Any = holds("covariance")
    flat: Diffuse | None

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

    def moments(self, step: Step) -> Moments:
        means, covs = zip(*(part.moments(step) for part in self.parts), strict=True)
        return Moments(jnp.concatenate(means), block_diag(*covs))

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        pairs = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return jnp.concatenate([part.sample(own, step) for part, own in pairs])
