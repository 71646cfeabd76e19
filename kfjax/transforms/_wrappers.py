"""Parts of a model that are built around another part."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from kfjax._model.choices import with_parts
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.faults import Code
from kfjax._model.maps import Map
from kfjax._model.model import Step
from kfjax._model.priors import AbstractPrior
from kfjax._model.sensors import AbstractSensor

Values = tuple[Float[Array, "p m"], Code | int]


class WrappedDynamics(AbstractDynamics):
    base: AbstractDynamics
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.base.linear


class WrappedSensor(AbstractSensor):
    base: AbstractSensor
    angles: tuple[int, ...] = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.base.linear

    @property
    def reads_first_states(self) -> bool:
        return self.base.reads_first_states


@dataclasses.dataclass(frozen=True)
class WrappedMap(Map):
    """A map that is built around `f`. As it stands, it changes no value."""

    f: Map
    angles: tuple[int, ...]

    @property
    def linear(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.f.linear

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        return self.checked_values(xs, cov)[0]

    def checked_values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Values:
        return self.f.checked_values(xs, cov)


class NewStateDynamics(WrappedDynamics):
    """Dynamics whose state is not that of their base. They come with a `NewStatePrior`."""


class NewStatePrior(AbstractPrior):
    base: AbstractPrior

    def own_dynamics(self, step: Step) -> Any:
        """The dynamics that were made with this prior, under any that were put around them."""
        dynamics = step.model.dynamics
        while isinstance(dynamics, WrappedDynamics):
            if isinstance(dynamics, NewStateDynamics):
                return dynamics
            dynamics = dynamics.base
        raise ValueError(
            "This prior came from a transform of the state, and needs the dynamics that came with "
            "it. Change the original model, and transform it again."
        )

    def base_step(self, step: Step) -> Step:
        """What the base expects: a stationary prior, say, reads the dynamics of its own state."""
        return with_inner(step, self.own_dynamics(step).base)


def with_inner(step: Step, inner: AbstractDynamics) -> Step:
    """`step` with a part of a new state's dynamics in their place, and inflated as they are."""

    def around(outer: Any) -> AbstractDynamics:
        if isinstance(outer, NewStateDynamics):
            return inner
        base = around(outer.base)
        return dataclasses.replace(outer, base=base, angles=base.angles, names=base.names)

    return with_parts(step, dynamics=around(step.model.dynamics))


def innermost(part: Any) -> Any:
    """The part that the user wrote."""
    return innermost(part.base) if isinstance(part, WrappedDynamics | WrappedSensor) else part


def angles_of(sensor: AbstractSensor) -> tuple[int, ...]:
    return getattr(sensor, "angles", ())
