"""Starting each track from its own first measurements."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from kfjax._execution.data import Data, read_data
from kfjax._model.arrays import is_traced
from kfjax._model.diffuse import Diffuse
from kfjax._model.dynamics import AbstractDynamics
from kfjax._model.maps import Vector
from kfjax._model.model import Model, Step
from kfjax._model.places import holds
from kfjax._model.printing import Joined
from kfjax._model.priors import AbstractPrior, Gaussian, Moments
from kfjax._model.sensors import AbstractSensor
from kfjax._model.values import PerTrack
from kfjax.models._first_fixes import first_guesses, times_of
from kfjax.models._layout import indices, names_of
from kfjax.models._parameters import shape_of

# The dynamics are nonlinear in these. Left free, the first few readings would throw them anywhere.
_NEED_A_PRIOR = ("turn_rate", "drag", "ballistic_coefficient")


def start(
    dynamics: AbstractDynamics,
    sensor: AbstractSensor,
    y: Any = None,
    *,
    times: Any = None,
    inputs: Any = None,
    known: Mapping[str, Gaussian] | None = None,
) -> Model:
    """The model in which each track starts from its own first measurements.

    The prior is `Diffuse`, so every measurement counts once, and a variance is `inf` until the
    measurements determine that state. The data only say where to linearise a nonlinear model at
    first. That ties it to these tracks: for others, call `start` again.

    Args:
        dynamics: Dynamics with named states.
        sensor: Any linear sensor, or a stock one.
        y: The measurements, as for `filter`. A nonlinear sensor needs them. Without them,
            nonlinear dynamics are first linearised at rest.
        times: As for `filter`.
        inputs: As for `filter`.
        known: A prior for single states, as in `{"drag": Gaussian(5e-4, 1e-8)}`. A state of drag
            needs one. `turn_rate` has by default a standard deviation of half a turn in a typical
            track's duration, or in ten of its intervals if that is longer.
    """
    names, known = names_of(dynamics, "start"), dict(known or {})
    model = Model(dynamics, sensor, Diffuse(len(names)))
    data = None if y is None or model.linear else read_data(y, times, inputs)
    if data is None and not sensor.linear:
        raise ValueError("start needs the measurements y, to know where to linearise this sensor.")
    if data is not None and is_traced((data.rows, model)):
        raise ValueError("start reads the data and the model, so call it outside jit and grad.")
    if data is not None and "turn_rate" in names and "turn_rate" not in known:
        known["turn_rate"] = Gaussian(0.0, (math.pi / _typical_duration(data)) ** 2)
    _check_known(known, names, dynamics.linear)
    flat = model.prior
    if data is not None:
        guesses = first_guesses(model, data, known)
        flat = Diffuse(len(names), mean=PerTrack(guesses) if data.batched else guesses[0])
    return Model(dynamics, sensor, PartlyKnown(flat, known, names) if known else flat)


def _check_known(known: dict[str, Any], names: tuple[str, ...], linear: bool) -> None:
    indices(list(known), names, "known")
    for name, prior in known.items():
        if not isinstance(prior, Gaussian) or math.prod(shape_of(prior.mean)) != 1:
            raise ValueError(f"known[{name!r}] must be Gaussian(mean, variance), for one state.")
    for name in _NEED_A_PRIOR:
        if name in names and name not in known and not linear:
            raise ValueError(
                f"The first measurements cannot determine {name}. Say roughly what it is, with "
                f"known={{{name!r}: Gaussian(mean, variance)}}."
            )


def _typical_duration(data: Data) -> float:
    times, ends = times_of(data), np.cumsum(data.lengths)
    durations = times[ends - 1] - times[ends - data.lengths]
    if not (moving := durations > 0).any():
        return 1.0  # no time passes, so the turn rate has no effect
    intervals = data.lengths[moving] - 1
    return float(np.median(durations[moving] * np.maximum(1, 10 / intervals)))


class PartlyKnown(AbstractPrior):
    """A diffuse prior, but for single states that have their own."""

    flat: AbstractPrior
    known: dict[str, Gaussian] = eqx.field(metadata=holds("params"))
    names: tuple[str, ...] = eqx.field(static=True)

    def _printed(self) -> Joined:
        return Joined("except", (self.flat, self.known))

    def moments(self, step: Step) -> Moments:
        mean, cov = self.flat.moments(step)
        for name, prior in self.known.items():
            here, own = np.array(self.names) == name, prior.moments(step)
            mean = jnp.where(here, own.mean[0], mean)
            cov = jnp.where(np.diag(here), own.cov[0, 0], cov)
        return Moments(mean, cov)

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        if len(self.known) < len(self.names):
            return self.flat.sample(key, step)
        return super().sample(key, step)
