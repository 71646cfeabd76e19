"""Forecasts, which are the filter run on through missing measurements."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from kfjax._execution.data import Data, intervals_differ, read_data
from kfjax._execution.estimates import Estimates, last_steps
from kfjax._execution.problem import prepare
from kfjax._execution.run import estimate, fields
from kfjax._methods.method import Method
from kfjax._model.arrays import AnyArray, as_floats, as_times, in_seconds, is_traced, namespace
from kfjax._model.model import Model
from kfjax._model.tracks import Rows, assemble
from kfjax._model.usage import update_reads_dt
from kfjax._model.values import resolve
from kfjax._numerics.records import record


@record
class Forecast(Estimates):
    """Estimates beyond the end of each track.

    Attributes:
        horizon: How long after its track's last measurement each step is.
        times: The time of each step: its number if the data has no times, and a date if `times=`
            gave dates. Like `Tracks.times`, it counts seconds for `Tracks` of dates, and in `jit`.
    """

    horizon: Shaped[AnyArray, "*tracks h"] = dataclasses.field(kw_only=True)
    times: Shaped[AnyArray, "*tracks h"] = dataclasses.field(kw_only=True)

    __repr__ = Estimates.__repr__

    def __getitem__(self, track: int) -> "Forecast":
        return as_forecast(super().__getitem__(track), self.horizon[track], self.times[track])


def as_forecast(estimates: Estimates, horizon: AnyArray, times: AnyArray) -> Forecast:
    held = {field.name: getattr(estimates, field.name) for field in dataclasses.fields(Estimates)}
    return Forecast(**held, horizon=horizon, times=times)


def forecast(
    model: Model,
    y: Any,
    horizon: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    future_inputs: Any = None,
    method: Method | None = None,
) -> Forecast:
    """Predict the states and the measurements beyond the end of each track.

    The result has a row for each step ahead, with `mean`, `cov`, `measurement_mean`,
    `measurement_cov`, `times` and `horizon`. A `PerStep` value in the model must cover those steps
    too. The other arguments are those of `filter`.

    Args:
        horizon: A number of steps, if the data has no times. If it has, the lead times `(h,)` or
            `(tracks, h)`: how long after a track's last measurement each forecast is for.
        future_inputs: The inputs at the steps ahead, `(h,)`, `(h, k)` or `(tracks, h, k)`. The
            last row of `inputs` carries the state to the first of them.

    Raises:
        ValueError: If the sensor reads `dt`, and the lead times do not continue the data's last
            interval evenly.
    """
    data = read_data(y, times, inputs)
    rows, lengths = data.end_to_end(), data.lengths
    lead = _lead_times(horizon, rows.t is not None, len(lengths))
    tracks, steps = lead.shape
    if (rows.u is None) != (future_inputs is None):
        raise ValueError("Give future_inputs if, and only if, the data has inputs.")

    ends = np.cumsum(lengths)
    # Where each row of the longer tracks comes from, among the past rows and then the future ones.
    source = np.insert(np.arange(ends[-1]), np.repeat(ends, steps), ends[-1] + np.arange(lead.size))

    def extended(past: Any, future: Any) -> Any:
        future = future.reshape(-1, *past.shape[1:]).astype(past.dtype)
        return namespace(past, future).concatenate([past, future])[source]

    longer = Rows(extended(rows.y, np.full((lead.size, rows.y.shape[1]), np.nan)))
    t, dt = rows.t, rows.dt
    if t is not None and dt is not None:
        xp = namespace(lead, dt)
        dt = xp.where(np.isin(np.arange(len(dt)), ends - 1), xp.repeat(lead[:, 0], lengths), dt)
        ahead = xp.diff(lead, axis=1, append=lead[:, -1:])
        t, dt = extended(t, t[ends - 1][:, None] + lead), extended(dt, ahead)
        longer = dataclasses.replace(longer, t=t, dt=dt, dated=rows.dated)
    if rows.u is not None:
        u = _future_inputs(future_inputs, (tracks, steps, rows.u.shape[-1]))
        longer = dataclasses.replace(longer, u=extended(rows.u, u))

    whole = read_data(assemble(longer, lengths + steps, data.ids), None, None)
    whole = dataclasses.replace(whole, steps_ahead=steps)
    problem = prepare(model, whole, method)
    keep = fields(problem, ["measurement_mean", "measurement_cov"])
    run = estimate(problem, whole, problem.functions.filter(keep))
    if rows.t is not None and update_reads_dt(problem.model.sensor, problem.method):
        _check_even(data, rows.t[ends - 1], lead)
    last = lengths - 1 if rows.t is None else rows.t[ends - 1]
    when = last[:, None] + lead
    if times is not None and not is_traced(run) and as_times(resolve(times)).dtype.kind == "M":
        when = np.round(when * 1e6).astype("datetime64[us]")
    result = as_forecast(last_steps(run, steps), lead, when)
    return result if data.batched else result[0]


def _check_even(data: Data, last_times: AnyArray, lead: AnyArray) -> None:
    """If an update reads `dt`, the choice of lead times would change the last one that is made."""
    if not is_traced((data.rows.dt, lead)):
        steps, assumed = np.diff(lead, prepend=0), data.last_intervals()[:, None]
        if not intervals_differ(steps, assumed, abs(last_times[:, None]) + lead).any():
            return
    raise ValueError(
        "The update depends on dt, the interval to the next step, so each forecast would depend on "
        "the other lead times. They must continue the data's last interval evenly, and cannot be "
        "traced. For others, put each step's interval in the inputs, and have the sensor name u."
    )


def _lead_times(horizon: Any, timed: bool, tracks: int) -> Any:
    if not timed:
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise ValueError(
                f"The data has no times, so horizon is a number of steps, but it is {horizon!r}."
            )
        return np.tile(np.arange(1, horizon + 1), (tracks, 1))
    lead = as_times(horizon, "horizon")
    if (
        lead.dtype.kind == "M"
        or lead.size == 0
        or lead.shape[:-1] not in ((), (tracks,))
        or not lead.ndim
    ):
        raise ValueError(
            "The data has times, so horizon lists how long after the last measurement each "
            f"forecast is for, such as [10, 20, 30], but it is {horizon!r}."
        )
    lead = in_seconds(lead)
    if namespace(lead) is not jnp and not (np.diff(lead, prepend=0) >= 0).all():
        raise ValueError(f"The lead times in horizon must rise from zero, but are {horizon!r}.")
    return namespace(lead).broadcast_to(lead, (tracks, lead.shape[-1]))


def _future_inputs(given: Any, shape: tuple[int, int, int]) -> Any:
    u = as_floats(given, "future_inputs")
    u = u[:, None] if u.ndim == 1 else u
    if u.shape not in (shape, shape[1:]):
        raise ValueError(f"future_inputs has shape {u.shape}; expected {shape[1:]} or {shape}.")
    return namespace(u).broadcast_to(u, shape)
