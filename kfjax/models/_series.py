"""Structural time series: a level or trend, seasons and autoregressions, which add up."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._model.arrays import as_count, is_traced
from kfjax._model.choices import find
from kfjax._model.diffuse import Diffuse
from kfjax._model.dynamics import AbstractDynamics, TimeScale
from kfjax._model.functions import Instant
from kfjax._model.inspection import at_start, uninflated
from kfjax._model.maps import AffineMap, Map, Noise, Vector
from kfjax._model.model import Model, Step
from kfjax._model.places import holds
from kfjax._model.printing import Call, Joined, Whole, Words, call_to
from kfjax._model.priors import Moments, SolvedPrior
from kfjax._model.values import Marker, as_value
from kfjax.models._layout import distinct
from kfjax.models._parameters import not_negative, parameter, positive, shape_of
from kfjax.models._sensors import Direct
from kfjax.models._series_parts import Autoregression, Decay, Level, Part, Seasonal, Trend
from kfjax.models._stock import check_size

_LONGEST_SEASON = 400  # with an effect for each unit of time; a year of days still fits


def level(Q: Any, *, name: str = "level") -> "Parts":
    """A random walk, which gains the variance `Q` in a unit of time."""
    return _single(name, Level(not_negative(Q, "Q")))


def trend(Q: Any, slope_Q: Any, *, name: str = "trend") -> "Parts":
    """A level that follows its slope, where both are random walks in continuous time.

    In a unit of time, their own noises give them the variances `Q` and `slope_Q`.
    """
    return _single(name, Trend(not_negative(Q, "Q"), not_negative(slope_Q, "slope_Q")))


def seasonal(
    period: Any, Q: Any, *, harmonics: int | None = None, name: str = "seasonal"
) -> "Parts":
    """A pattern that repeats, as a sum of sine waves whose amplitudes are random walks.

    Args:
        period: How long the pattern lasts, in the unit of the times.
        Q: The variance that each amplitude gains in a unit of time; 0 for a fixed pattern.
        harmonics: How many waves. The default, for a whole period, allows any pattern at whole
            times. A last wave of period 2 is a single state, and needs whole intervals.
        name: For the states, and for the keys of `fit`.
    """
    period = positive(period, "period")
    fixed = None if isinstance(period, Marker) or is_traced(period) else float(period)
    if harmonics is None:
        if fixed is None or not fixed.is_integer() or not 2 <= fixed <= _LONGEST_SEASON:
            raise ValueError(
                "Say how many harmonics the season has. Only a fixed, whole period from 2 to "
                f"{_LONGEST_SEASON} has a default."
            )
        harmonics = int(fixed) // 2
    harmonics = as_count(harmonics, "harmonics")
    return _single(name, Seasonal(period, not_negative(Q, "Q"), harmonics, 2 * harmonics == fixed))


def autoregressive(
    coefficients: Any, Q: Any, *, interval: Any = 1.0, name: str = "autoregressive"
) -> "Parts":
    """x(t) = a1 x(t - interval) + a2 x(t - 2 interval) + ... + w, with w ~ N(0, Q).

    It has a meaning only across whole numbers of intervals, and a track with any other gap fails.
    For any times, use `mean_reverting`.
    """
    given = shape_of(as_value(coefficients, "coefficients"))
    if given == (0,):
        raise ValueError("coefficients is empty; expected one for each lag.")
    coefficients = parameter(coefficients, "coefficients", (None,) if given else ())
    Q, interval = not_negative(Q, "Q"), positive(interval, "interval")
    return _single(name, Autoregression(coefficients, Q, interval, given[0] if given else 1))


def mean_reverting(time_constant: Any, Q: Any, *, name: str = "mean_reverting") -> "Parts":
    """The first-order autoregression in continuous time: dx/dt = -x / time_constant + w.

    `Q` is the spectral density of w, so the variance of x is Q time_constant / 2.
    """
    return _single(name, Decay(positive(time_constant, "time_constant"), not_negative(Q, "Q")))


def structural(parts: "Parts", R: Any) -> Model:
    """The model of a series that is the sum of these parts, plus noise of variance `R`.

    Levels, trends and seasons start diffuse. The other parts start in their stationary
    distributions, which follow the parameters while `fit` learns them.
    """
    if not isinstance(parts, Parts):
        raise ValueError(
            "structural takes a sum of parts, such as trend(...) + seasonal(...), but got a "
            f"{type(parts).__name__}."
        )
    for name, part in at_start(parts).parts.items():
        if isinstance(part, Autoregression) and not is_traced(part.coefficients):
            roots = np.roots([1, *-np.ravel(part.coefficients)])
            if (abs(roots) >= 1).any():
                raise ValueError(
                    f"The coefficients of {name} are not stable, so it has no stationary start. "
                    "Use a level or a trend for what does not decay."
                )
    wanders = any(isinstance(part, Level | Trend | Seasonal) for part in parts.parts.values())
    sensor = Direct(_summing(parts), R, made_for=parts.names)
    return Model(parts, sensor, Settled(Diffuse(len(parts.names)) if wanders else None))


def _summing(parts: "Parts") -> Float[np.ndarray, "1 n"]:
    return np.sum([*parts.weights().values()], axis=0)[None]


def _as_call(name: str, part: Part) -> Call:
    maker = _MAKERS[type(part)]
    takes = [key for key in inspect.signature(maker).parameters if key != "name"]
    return call_to(maker, **{key: getattr(part, key) for key in takes}, name=name)


_MAKERS: dict[type, Callable[..., Any]] = {
    Level: level,
    Trend: trend,
    Seasonal: seasonal,
    Autoregression: autoregressive,
    Decay: mean_reverting,
}


def _single(name: str, part: Part) -> "Parts":
    if not isinstance(name, str) or not name or "." in name:
        raise ValueError(f"name must be a word without dots, but is {name!r}.")
    return Parts({name: part}, (name,))


class Parts(AbstractDynamics):
    """The dynamics of independent parts of a series. `+` joins them."""

    parts: dict[str, Part] = eqx.field(metadata=holds("params"))
    order: tuple[str, ...] = eqx.field(static=True)  # JAX sorts the keys of a dict
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, parts: dict[str, Part], order: tuple[str, ...]) -> None:
        self.parts, self.order, self.angles = parts, order, ()
        names = [name + suffix for name in order for suffix in parts[name].states]
        self.names = distinct(names, "Give one of the parts another name=.")

    def __add__(self, other: "Parts") -> "Parts":
        if not isinstance(other, Parts):
            return NotImplemented
        return Parts(self.parts | other.parts, self.order + other.order)

    @property
    def linear(self) -> bool:
        return True

    def weights(self) -> dict[str, Float[np.ndarray, " n"]]:
        """For each part, the w for which `estimates.mean @ w` is what it adds to the series."""
        each = [(name, w) for name in self.order for w in self.parts[name].states.values()]
        return {name: np.array([float(w * (of == name)) for of, w in each]) for name in self.order}

    def time_scales(self) -> list[TimeScale]:
        return [scale for name in self.order for scale in self.parts[name].time_scales(name)]

    def _printed(self) -> Joined:
        return Joined("+", tuple(_as_call(name, self.parts[name]) for name in self.order))

    def _printed_model(self, whole: Whole) -> Call | None:
        if not (isinstance(whole.prior, Settled) and isinstance(whole.sensor, Direct)):
            return None
        summed = is_traced(whole.sensor.H) or np.array_equal(whole.sensor.H, _summing(self))
        return call_to(structural, self, R=whole.sensor.R) if summed else None

    def transition(self, now: Instant, like: Vector) -> Map:
        check_size(self.names, like)
        Fs, Qs = zip(*(self.parts[name].over(now.dt) for name in self.order), strict=True)
        noise = Noise(block_diag(*Qs))
        return AffineMap(block_diag(*Fs), jnp.zeros_like(like), lambda x, _: noise, ())


class Settled(SolvedPrior):
    """The stationary distribution of each part that has one, and `flat` for the others."""

    flat: Diffuse | None

    def _printed(self) -> Words:
        return Words("<each part stationary, or else diffuse>")

    def moments(self, step: Step) -> Moments:
        dynamics, factor = uninflated(step.model.dynamics)
        found = find(Parts, dynamics)
        if len(found) != 1:
            raise ValueError(
                "This prior came from structural, and needs its parts as the dynamics."
            )
        blocks: list[Array] = []
        for part in map(found[0].parts.__getitem__, found[0].order):
            cov = part.stationary()
            flat = jnp.diag(jnp.full(len(part.states), jnp.inf))
            blocks.append(flat if cov is None else factor * cov)
        cov = block_diag(*blocks).astype(step.y.dtype)
        return Moments(jnp.zeros(len(cov), cov.dtype), cov)

    def sample(self, key: PRNGKeyArray, step: Step) -> Vector:
        return super().sample(key, step) if self.flat is None else self.flat.sample(key, step)
