"""Sensors made of other sensors: one with a bias, and several side by side."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._model.angles import as_indices
from kfjax._model.arrays import as_floats, as_times
from kfjax._model.faults import first_of
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start
from kfjax._model.maps import Conditional, Map, Noise, Vector
from kfjax._model.places import holds
from kfjax._model.printing import Call, call_to
from kfjax._model.sensors import AbstractSensor
from kfjax._model.shapes import as_vector
from kfjax._model.tracks import Tracks
from kfjax._model.values import as_value
from kfjax.models._sensors import Geometric
from kfjax.transforms._wrappers import angles_of


def biased(
    sensor: AbstractSensor, bias: Any, *, components: Iterable[int] | None = None
) -> "Biased":
    """Any sensor, with `bias` added to its readings.

    A plain bias is known, `Real(bias)` is learned by `fit`, and `as_states` makes it a state.

    Args:
        sensor: The sensor without the bias.
        bias: One for each component, or a number that they share.
        components: The indices of the components that have a bias. The default is all.
    """
    _require_sensor(sensor, "sensor")
    if isinstance(sensor, Biased):
        raise ValueError("This sensor has a bias already. Give one bias for all its components.")
    chosen = None if components is None else as_indices(components, "components")
    return Biased(sensor, as_value(bias, "sensor.bias"), chosen)


def stack(**sensors: AbstractSensor) -> "Stack":
    """Several sensors with independent noise, whose readings lie side by side in y.

    Each is named, as in `stack(gps=..., radar=...)`, and `fit` reports "sensor.gps.R". Where one
    has no reading its columns are NaN, so each has its own rate: `merge` lays the readings out.
    """
    if not sensors:
        raise ValueError("stack needs at least one sensor, as in stack(gps=..., radar=...).")
    for name, sensor in sensors.items():
        _require_sensor(sensor, name)
    return Stack(sensors, tuple(sensors))


def _require_sensor(sensor: Any, name: str) -> None:
    if not isinstance(sensor, AbstractSensor):
        raise ValueError(f"{name} must be a sensor, but is a {type(sensor).__name__}.")


class Biased(AbstractSensor):
    """A sensor with a bias, as made by `biased`."""

    # As "params", its values keep the names that they had.
    sensor: AbstractSensor = eqx.field(metadata=holds("params"))
    bias: Any = eqx.field(metadata=holds("vector"))
    components: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.sensor.linear

    @property
    def reads_first_states(self) -> bool:
        return self.sensor.reads_first_states

    @property
    def angles(self) -> tuple[int, ...]:
        return angles_of(self.sensor)

    def check_states(self, names: tuple[str, ...]) -> None:
        self.sensor.check_states(names)

    def inner_sensors(self, components: range) -> list[tuple[AbstractSensor, range]]:
        return [(self.sensor, components)]

    def observation(self, now: Instant, like: Vector) -> Map:
        unbiased = self.sensor.observation(now, like)
        return _SideBySide.of([unbiased], like, self.shift(unbiased, like))

    def _printed(self) -> Call:
        return call_to(biased, self.sensor, bias=self.bias, components=self.components)

    def shift(self, unbiased: Map, like: Vector) -> Float[Array, " m"]:
        """What is added to each component."""
        m = width_of(unbiased, like)
        chosen = range(m) if self.components is None else self.components
        if not all(-m <= i < m for i in chosen) or len({i % m for i in chosen}) < len(chosen):
            raise ValueError(f"components must be distinct indices below {m}, but is {chosen}.")
        if jnp.ndim(self.bias) > 0:
            bias = as_vector(self.bias, len(chosen), "sensor.bias")
        elif len({i % m in np.mod(unbiased.angles, m) for i in chosen}) > 1:
            raise ValueError(
                "One bias cannot be shared by angles and other readings. Give one for each "
                "component, or choose some with components=."
            )
        else:
            bias = jnp.broadcast_to(self.bias, len(chosen))
        return jnp.matmul(np.eye(m, dtype=like.dtype)[:, list(chosen)], bias)


class Stack(AbstractSensor):
    """Several sensors side by side, as made by `stack`."""

    sensors: dict[str, AbstractSensor] = eqx.field(metadata=holds("params"))
    order: tuple[str, ...] = eqx.field(static=True)  # JAX sorts the keys of a dict

    @property
    def parts(self) -> list[AbstractSensor]:
        """The sensors, in the order of their columns."""
        return [self.sensors[name] for name in self.order]

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    @property
    def angles(self) -> tuple[int, ...]:
        """The components that are angles, for a transform that must know them before a run."""
        angles, before = [], 0
        for k, (name, part) in enumerate(zip(self.order, self.parts, strict=True)):
            own, width = angles_of(part), _known_width(part)
            if width is None and (
                min(own, default=0) < 0 or any(map(angles_of, self.parts[k + 1 :]))
            ):
                raise ValueError(
                    f"How many components {name} has is needed here, to find the angles in the "
                    "stack. Give its R as a diagonal, with an entry for each."
                )
            angles += [before + (i if i >= 0 else i + (width or 0)) for i in own]
            before += width or 0
        return tuple(angles)

    def check_states(self, names: tuple[str, ...]) -> None:
        for part in self.parts:
            part.check_states(names)

    def inner_sensors(self, components: range) -> list[tuple[AbstractSensor, range]]:
        known = [_known_width(part) for part in self.parts]
        rest = len(components) - sum(width or 0 for width in known)
        widths = [rest if width is None else width for width in known]
        if known.count(None) > 1 or min(widths) < 1 or sum(widths) != len(components):
            return []
        spans = itertools.pairwise(itertools.accumulate(widths, initial=components.start))
        return [(part, range(*span)) for part, span in zip(self.parts, spans, strict=True)]

    def observation(self, now: Instant, like: Vector) -> Map:
        return _SideBySide.of([part.observation(now, like) for part in self.parts], like)

    def _printed(self) -> Call:
        return Call("stack", (), dict(zip(self.order, self.parts, strict=True)))

    def merge(self, **readings: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The `(times, y)` of one track, from the `(times, y)` of each sensor under its name.

        The rows are in order of time, and readings at the same time share a row.
        """
        if set(readings) != set(self.order):
            raise ValueError(
                f"merge needs (times, y) for each of {', '.join(self.order)}, but got "
                f"{', '.join(readings) or 'none'}."
            )
        times, values = zip(*(self._read(name, readings[name]) for name in self.order), strict=True)
        if len({t.dtype.kind in "mM" for t in times if len(t)}) != 1:
            raise ValueError("merge needs some readings, whose times are all dates or all numbers.")
        instants = np.unique(np.concatenate([t for t in times if len(t)]))
        # A sensor that reads twice at one time needs a row for each reading.
        keys = [np.stack([np.searchsorted(instants, t), _repeats(t)], 1) for t in times if len(t)]
        rows, row_of = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
        owned = np.split(row_of.ravel(), np.cumsum([len(t) for t in times])[:-1])
        columns = [np.full((len(rows), y.shape[1]), np.nan) for y in values]
        for column, at, y in zip(columns, owned, values, strict=True):
            column[at] = y
        return instants[rows[:, 0]], np.concatenate(columns, axis=1)

    def _read(self, name: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(pair, Tracks) or not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (times, y). Merge one track at a time.")
        times, y = as_times(pair[0]), np.asarray(as_floats(pair[1], name))
        y = y[:, None] if y.ndim == 1 else y
        width = _known_width(self.sensors[name])
        if (
            times.ndim != 1
            or y.ndim != 2
            or len(y) != len(times)
            or width not in (None, y.shape[1])
        ):
            raise ValueError(
                f"{name} has times of shape {times.shape} and y of shape {y.shape}; expected (T,) "
                f"and (T, {width or 'm'})."
            )
        if (times != times).any():
            raise ValueError(f"{name} has a reading with no time.")
        order = np.argsort(times, kind="stable")
        return times[order], y[order]


def _known_width(sensor: AbstractSensor) -> int | None:
    """How many components a sensor gives, where that can be seen without running it."""
    if isinstance(sensor, Biased):
        return _known_width(sensor.sensor)
    if isinstance(sensor, Stack):
        widths = [_known_width(part) for part in sensor.parts]
        return None if None in widths else sum(width or 0 for width in widths)
    if isinstance(sensor, Geometric):
        return sensor.width
    plain = at_start(sensor)
    for name, rank in (("H", 2), ("R", 1)):
        value: Any = getattr(plain, name, None)
        if eqx.is_array(value) and value.ndim >= rank:
            return len(value)
    return None


def _repeats(times: np.ndarray) -> np.ndarray:
    """For each of these sorted times, how many before it are the same."""
    return np.arange(len(times)) - np.searchsorted(times, times)


def width_of(given: Map, like: Vector) -> int:
    """How many components a map gives."""
    return jax.eval_shape(lambda x: given.values(x[None], jnp.outer(x, x)), like).shape[1]


@dataclasses.dataclass(frozen=True)
class _SideBySide(Map):
    """The results of several maps with independent noise, plus a shift."""

    maps: Sequence[Map]
    shift: Float[Array, " m"]
    angles: tuple[int, ...]
    linear: bool = False

    @staticmethod
    def of(maps: Sequence[Map], like: Vector, shift: Array | None = None) -> Map:
        angles, m = [], 0
        for part in maps:
            width = width_of(part, like)
            if not all(-width <= i < width for i in part.angles):
                raise ValueError(f"angles is {list(part.angles)}, for {width} component(s).")
            angles += [m + i % width for i in part.angles]
            m += width
        shift = jnp.zeros(m, like.dtype) if shift is None else shift
        return _SideBySide(maps, shift, tuple(angles), all(part.linear for part in maps))

    def tangent(self, x: Vector, cov: Float[Array, "n n"], slope: bool = True) -> Conditional:
        each = [part.tangent(x, cov, slope) for part in self.maps]
        noise = Noise(block_diag(*(given.noise.cov for given in each)))
        diagonals = [given.noise.variances for given in each if given.noise.variances is not None]
        if len(diagonals) == len(each):
            noise = noise._replace(variances=jnp.concatenate(diagonals))
        return Conditional(
            x,
            jnp.concatenate([given.value for given in each]) + self.shift,
            jnp.concatenate([given.A for given in each]),
            noise,
            first_of(*(given.fault for given in each)),
        )

    def values(self, xs: Float[Array, "p n"], cov: Float[Array, "n n"]) -> Float[Array, "p m"]:
        return jnp.concatenate([part.values(xs, cov) for part in self.maps], 1) + self.shift[None]
