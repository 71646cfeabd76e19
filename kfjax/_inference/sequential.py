"""The filter, the likelihood and the fixed-interval smoother of one track, a step at a time."""

import dataclasses
import difflib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kfjax._forms.smoothing import Evidence
from kfjax._inference.track import Frame, Outcome, Tally, Track, abandoned_if_failed
from kfjax._methods.gaussian import has_fixed_gains, has_nan, is_broken
from kfjax._methods.method import Belief, Details
from kfjax._methods.normal import for_smoothing
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._numerics.loops import select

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
        F = method.transition_matrix(filtered, step) if "predictor_gain" in keep else None
        details["predictor_gain"] = None if F is None else F @ details["gain"]
    log_likelihood = select(frame.real, log_likelihood, jnp.zeros_like(log_likelihood))
    tally = tally.add(log_likelihood, fault)
    return (abandoned_if_failed(following, tally, step), tally), filtered, details


def likelihood(track: Track) -> Outcome:
    def forward(carry: Carry, frame: Frame) -> Carry:
        return advance(carry, _deferring(frame, carry[0]))[0]

    _, tally = track.fold(forward, begin(track))
    return tally.outcome({})


def _deferring(frame: Frame, belief: Belief) -> Frame:
    """`frame`, marked so that a diffuse start is solved only at the end, if no step needs it."""
    method, step = frame.method, frame.step
    if not method.defers_diffuse_start or belief.diffuse is None:
        return frame
    if not has_fixed_gains(step, belief.mean):
        return frame
    return frame._replace(step=dataclasses.replace(step, last=frame.real & ~frame.moves))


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


class Filtered(NamedTuple):
    """What the smoother stores of each step of the filter."""

    belief: Belief
    evidence: Evidence | None

    def for_smoothing(self) -> Belief:
        return for_smoothing(self.belief, self.evidence)


@dataclasses.dataclass(frozen=True)
class Smoother:
    """Keeps the smoothed moments, and the details in `keep`."""

    keep: tuple[str, ...]

    def __call__(self, track: Track) -> Outcome:
        offered = {}

        def forward(carry: Carry, frame: Frame, _: None) -> tuple[Carry, Any]:
            if not self.reads_the_filter:
                frame = _deferring(frame, carry[0])
            carry, filtered, details = advance(carry, frame, self.keep)
            mean, cov = frame.method.moments(filtered, frame.step)
            details |= {"filtered_mean": mean, "filtered_cov": cov}
            offered.update(dict.fromkeys(details))
            row = Filtered(filtered, details.get("_evidence"))
            return carry, (row, {k: v for k, v in details.items() if k in self.keep})

        def backward(carry: Any, frame: Frame, row: Filtered) -> tuple[Any, Details]:
            later, broken_at = carry
            method, step = frame.method, dataclasses.replace(frame.step, keep=self.keep)
            filtered = row.for_smoothing()
            smoothed, details = method.smooth(filtered, later, step)
            smoothed = select(frame.moves, smoothed, filtered)
            details = select(frame.moves, details, jax.tree.map(jnp.zeros_like, details))
            broken = has_nan(method.moments(smoothed, step))
            details = choose(offered | details | method.describe(smoothed, step), self.keep)
            return (smoothed, jnp.where(broken & (broken_at < 0), frame.index, broken_at)), details

        first = begin(track)
        (_, tally), (rows, early) = track.scan(forward, first)
        # The last step takes its filtered belief, so any belief will do to start from.
        no_evidence = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows.evidence)
        start = for_smoothing(first[0], no_evidence), jnp.int32(-1)
        (_, broken_at), late = self.sweep(track, backward, start, rows)
        smoother_failed = (tally.fault == 0) & (broken_at >= 0)
        failure = tally._replace(fault=jnp.int32(Fault.SMOOTHER), sound_steps=broken_at)
        fields = early | {name: value for name, value in late.items() if value is not None}
        return select(smoother_failed, failure, tally).outcome(fields)

    @property
    def reads_the_filter(self) -> bool:
        """Whether any filtered belief but the last is reported on."""
        return not set(self.keep) <= {"mean", "cov", "lag_cov"}

    def sweep(self, track: Track, backward: Callable[..., Any], start: Any, rows: Filtered) -> Any:
        """Take the `backward` step from the end of the track to its start."""
        return track.scan(backward, start, rows, reverse=True)


def choose(details: dict[str, Any], keep: tuple[str, ...]) -> dict[str, Any]:
    """The details named in `keep`, all of which must be on offer."""
    for name in keep:
        if name not in details:
            public = sorted(name for name in details if not name.startswith("_"))
            near = difflib.get_close_matches(name, public, 1)
            raise ValueError(
                f"keep has {name!r}, which this run cannot give."
                + (f" Did you mean {near[0]!r}?" if near else "")
                + f" It offers {', '.join(public)}."
            )
    return {name: details[name] for name in keep}
