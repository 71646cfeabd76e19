"""Kernels that filter and smooth one track, a step at a time."""

import dataclasses
import difflib
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._backend.loops import select
from kfjax._drivers.track import Frame, Outcome, Tally, Track, abandoned_if_failed
from kfjax._methods.gaussian import GaussianFilter, is_broken, total_variance
from kfjax._methods.method import Belief, Details, Method
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.model import Step

Carry = tuple[Belief, Tally]


def begin(track: Track) -> Carry:
    """The belief before the first measurement."""
    return before(track.frame(0))


def before(first: Frame) -> Carry:
    """The same, from a track's first step."""
    method, step, *_ = first
    belief = method.init(step)
    fault = fault_if(is_broken(method.moments(belief, step)), Fault.PRIOR)
    return belief, Tally.start(step.y.dtype, fault)


def advance(
    carry: Carry, frame: Frame, keep: Collection[str] = ()
) -> tuple[Carry, Belief, Details]:
    """Update, then predict. Gives the next carry, the filtered belief and the update's details."""
    (predicted, tally), method, step = carry, frame.method, frame.step
    filtered, log_likelihood, fault, found = method.update(predicted, step)
    following, later_fault = method.predict(filtered, step)
    later_fault = first_of(fault_if(~(step.now.dt >= 0), Fault.TIME), later_fault)
    fault = first_of(select(frame.real, fault, 0), select(frame.moves, later_fault, 0))
    if frame.real is not True:  # a track that has ended holds its last estimate
        filtered = select(frame.real, filtered, predicted)
        following = select(frame.moves, following, filtered)
    mean, cov = method.moments(predicted, step)
    details: dict[str, Any] = {"predicted_mean": mean, "predicted_cov": cov}
    details |= frame.without_unknown(found)
    if "gain" in details:  # tracing the dynamics again is slow, so it waits until it is asked for
        F = _transition_matrix(method, filtered, step) if "predictor_gain" in keep else None
        details["predictor_gain"] = None if F is None else F @ details["gain"]
    log_likelihood = select(frame.real, log_likelihood, jnp.zeros_like(log_likelihood))
    tally = tally.add(log_likelihood, fault)
    return (abandoned_if_failed(following, tally, step), tally), filtered, details


def _transition_matrix(method: Method, belief: Belief, step: Step) -> Float[Array, "n n"]:
    if isinstance(method, GaussianFilter):
        return method.transition(belief, step).A
    mean, cov = step.near or method.moments(belief, step)
    return step.transition(mean).tangent(mean, cov).A


def likelihood(track: Track) -> Outcome:
    _, tally = track.fold(lambda carry, frame: advance(carry, frame)[0], begin(track))
    return tally.outcome({})


@dataclasses.dataclass(frozen=True)
class Filter:
    """Keeps the filtered moments, and the details in `keep`."""

    keep: tuple[str, ...]

    def __call__(self, track: Track) -> Outcome:
        def forward(carry: Carry, frame: Frame, _: None) -> tuple[Carry, Details]:
            carry, filtered, details = advance(carry, frame, self.keep)
            return carry, choose(details | frame.method.describe(filtered, frame.step), self.keep)

        (_, tally), fields = track.scan(forward, begin(track))
        return tally.outcome(fields)


@dataclasses.dataclass(frozen=True)
class Smoother:
    """Keeps the smoothed moments, and the details in `keep`."""

    keep: tuple[str, ...]

    def __call__(self, track: Track) -> Outcome:
        offered = {}

        def forward(carry: Carry, frame: Frame, _: None) -> tuple[Carry, Any]:
            carry, filtered, details = advance(carry, frame, self.keep)
            mean, cov = frame.method.moments(filtered, frame.step)
            details |= {"filtered_mean": mean, "filtered_cov": cov}
            offered.update(dict.fromkeys(details))
            row = filtered, total_variance(details["predicted_cov"])
            return carry, (row, {k: v for k, v in details.items() if k in self.keep})

        def backward(carry: Any, frame: Frame, row: tuple[Belief, Array]) -> tuple[Any, Details]:
            (later, broken_at), (filtered, wider) = carry, row
            method, step = frame.method, frame.step
            smoothed, details = method.smooth(filtered, later, step)
            smoothed = select(frame.moves, smoothed, filtered)
            details = select(frame.moves, details, jax.tree.map(jnp.zeros_like, details))
            broken = is_broken(method.moments(smoothed, step), wider) & (broken_at < 0)
            details = choose(offered | details | method.describe(smoothed, step), self.keep)
            return (smoothed, jnp.where(broken, frame.index, broken_at)), details

        first = begin(track)
        (_, tally), (rows, early) = track.scan(forward, first)
        # The last step takes its filtered belief, so any belief will do to start from.
        (_, broken_at), late = self.sweep(track, backward, (first[0], jnp.int32(-1)), rows)
        smoother_failed = (tally.fault == 0) & (broken_at >= 0)
        failure = tally._replace(fault=jnp.int32(Fault.SMOOTHER), sound_steps=broken_at)
        fields = early | {name: value for name, value in late.items() if value is not None}
        return select(smoother_failed, failure, tally).outcome(fields)

    def sweep(self, track: Track, backward: Callable[..., Any], start: Any, rows: Any) -> Any:
        """Take the `backward` step from the end of the track to its start.

        Each of the `rows` is a tuple that starts with the filtered belief.
        """
        return track.scan(backward, start, rows, reverse=True)


def choose(details: dict[str, Any], keep: tuple[str, ...]) -> dict[str, Any]:
    """The details named in `keep`, all of which must be on offer."""
    for name in keep:
        if name not in details:
            near = difflib.get_close_matches(name, details, 1)
            raise ValueError(
                f"keep has {name!r}, which this run cannot give."
                + (f" Did you mean {near[0]!r}?" if near else "")
                + f" It offers {', '.join(sorted(details))}."
            )
    return {name: details[name] for name in keep}
