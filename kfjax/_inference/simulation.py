"""Ancestral sampling of the states and the measurements of one track."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from kfjax._inference.track import Frame, Outcome, Tally, Track
from kfjax._model.choices import draw_components, draw_move, draw_start
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.model import Step
from kfjax._numerics.loops import select


def key_at(frame: Frame, purpose: int) -> PRNGKeyArray:
    """A key for one use at one step, in a track whose `extra` is the raw data of a key."""
    key = jax.random.wrap_key_data(frame.extra, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, frame.index), purpose)


def simulation(track: Track) -> Outcome:
    """Keeps the true "state" and "mode" at each step, and the measurement "y"."""

    def body(carry: tuple[Array, Array, Tally], frame: Frame, _: None) -> Any:
        (x, mode, tally), step = carry, _gaussian_step(frame)
        y = step.observation(x).sample(key_at(frame, 0), x)
        following, later_mode = select(
            frame.moves, draw_move(key_at(frame, 1), step, x, mode), (x, mode)
        )
        fault = first_of(
            fault_if(frame.real & ~jnp.isfinite(y).all(), Fault.SENSOR),
            fault_if(~jnp.isfinite(following).all(), Fault.DYNAMICS),
        )
        tally = tally.add(jnp.zeros((), x.dtype), fault)
        return (following, later_mode, tally), {"state": x, "y": y, "mode": mode}

    first = track.frame(0)
    x, mode = draw_start(key_at(first, 2), _gaussian_step(first))
    (*_, tally), fields = track.scan(body, (x, mode, Tally.start(x.dtype)))
    return tally.outcome(fields)


def _gaussian_step(frame: Frame) -> Step:
    """This step, with a component drawn from each of the model's mixtures."""
    model = draw_components(key_at(frame, 3), frame.step.model)
    return dataclasses.replace(frame.step, model=model)
