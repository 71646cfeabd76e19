"""The whole system, and how it looks at one step of one track."""

import dataclasses

from jaxtyping import Array, Bool, Float

from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.functions import Instant, untraced
from kfjax._model.maps import Map, Vector
from kfjax._model.printing import Readable
from kfjax._model.priors import AbstractPrior, Moments
from kfjax._model.sensors import AbstractSensor

_EXAMPLES = {
    "dynamics": (AbstractDynamics, "LinearDynamics(F, Q), Dynamics(f, Q) or ContinuousDynamics"),
    "sensor": (AbstractSensor, "LinearSensor(H, R) or Sensor(h, R)"),
    "prior": (AbstractPrior, "Gaussian(mean, cov), Mixture or Diffuse(n)"),
}


class Model(Readable):
    """A system: how the state moves, how it is measured, and where it starts.

    It says nothing about the algorithm. The prior describes the state at the first measurement, so
    a run starts with an update.

    Its functions are traced when it is first used, and it keeps the values that they read then,
    from globals, attributes or anywhere else. After changing one, build a new `Model`.
    """

    dynamics: AbstractDynamics
    sensor: AbstractSensor
    prior: AbstractPrior

    def __post_init__(self) -> None:
        self.dynamics, self.sensor = untraced((self.dynamics, self.sensor))

    def __check_init__(self) -> None:
        for name, (kind, examples) in _EXAMPLES.items():
            part = getattr(self, name)
            if not isinstance(part, kind):
                raise ValueError(
                    f"{name} must be such as {examples}, but is a {type(part).__name__}. The order "
                    "is Model(dynamics, sensor, prior)."
                )
        if self.dynamics.names is not None:
            self.sensor.check_states(self.dynamics.names)

    @property
    def linear(self) -> bool:
        """Whether the dynamics and the sensor are both linear."""
        return self.dynamics.linear and self.sensor.linear


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Pass its `.model`." if isinstance(getattr(model, "model", None), Model) else ""
        raise ValueError(
            f"The first argument must be a Model(dynamics, sensor, prior), but is a "
            f"{type(model).__name__}.{hint}"
        )


@dataclasses.dataclass(frozen=True)
class Step:
    """What a method sees at one step of one track: a model of plain arrays, and the measurement.

    Where `seen` is false, `y` holds anything, NaN included.
    """

    model: Model
    now: Instant
    y: Float[Array, " m"]
    seen: Bool[Array, " m"]
    near: Moments | None = None  # where to linearise, if not at the belief of the moment
    keep: tuple[str, ...] = ()  # the details that are wanted, so that costly ones can be skipped
    # If given, whether this is the track's last step, and a promise that only the last belief and
    # the sum of the log-likelihoods will be read.
    last: Bool[Array, ""] | None = None

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles."""
        return self.model.dynamics.angles

    def transition(self, like: Vector) -> Map:
        """The map from this state to the next."""
        return self.model.dynamics.transition(self.now, like)

    def observation(self, like: Vector) -> Map:
        """The map from this state to its measurement."""
        return self.model.sensor.observation(self.now, like)
