"""Filtering and smoothing all the steps of one track at once.

A scan finds each belief. One ordinary step from each of them then gives the likelihood, the faults
and the details, and shows whether the scan agrees with the sequential method.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._forms.covariance import CovarianceForm
from kfjax._forms.smoothing import Evidence, Narrowing, Pull
from kfjax._inference import associative
from kfjax._inference.associative import Move, Span
from kfjax._inference.functions import TrackFunctions
from kfjax._inference.sequential import advance, begin, choose
from kfjax._inference.track import Frame, Outcome, Tally, Track, TrackFunction
from kfjax._methods.gaussian import GaussianFilter, has_fixed_gains, has_nan
from kfjax._methods.method import Details, Method
from kfjax._methods.normal import Hindsight, Normal, Smoothing, for_smoothing
from kfjax._methods.remedies import Remedy, is_plain
from kfjax._methods.update import observed
from kfjax._methods.wrapper import Wrapper
from kfjax._model.angles import wrap
from kfjax._model.arrays import as_count
from kfjax._model.diffuse import is_diffuse
from kfjax._model.faults import Fault, fault_if, first_of
from kfjax._model.model import Model
from kfjax._numerics.linalg import diagonal, identity, rounding, symmetric
from kfjax._numerics.loops import repeat_while, select

_ITERATIONS = 100
# Powers of the machine epsilon, in standard deviations: a change at which the iteration stops, and
# a departure from the sequential step at which a track fails.
_SETTLED, _AGREES = 1 / 2, 1 / 3


class Parallel(Wrapper, TrackFunctions):
    """Runs a Gaussian method over all the steps at once, by an associative scan.

    The results are those of `method`. They take several times the work, but only about log T stages
    one after another, which suits a long series on an accelerator. On a CPU it is slower.

    A linear model takes one scan. Any other is linearised about the last scan's estimates, and
    scanned again until they settle. Every step is then checked against the sequential equations,
    and a track that does not satisfy them fails with `Fault.PARALLEL`.

    Args:
        method: `KF`, `EKF`, `UKF`, `CKF` or `LinearisedKF`, in the standard form or Joseph's. The
            default is the model's own.
        iterations: The most scans. The default is one where that is exact, and otherwise 100.
    """

    iterations: int | None = eqx.field(static=True)
    outermost: ClassVar[bool] = True
    is_sequential: ClassVar[bool] = False

    def __init__(self, method: Method | None = None, *, iterations: int | None = None) -> None:
        if isinstance(method, Method):
            _check(method)
        self.method = method
        self.iterations = None if iterations is None else as_count(iterations, "iterations")

    def adapt(self, model: Model) -> Self:
        if is_diffuse(model.prior):
            raise ValueError(
                "Parallel cannot start from a Diffuse prior. Use a wide Gaussian, or the "
                "sequential method."
            )
        adapted = super().adapt(model)
        _check(adapted.method)
        return adapted

    def likelihood(self) -> TrackFunction:
        return ParallelScan((), smooths=False)

    def filter(self, keep: tuple[str, ...]) -> TrackFunction:
        return ParallelScan(keep, smooths=False)

    def chunk_filter(self, keep: tuple[str, ...], resumes: bool) -> TrackFunction:
        raise ValueError("stream takes no Parallel method. Give it the method inside.")

    def one_pass_smoother(self, keep: tuple[str, ...]) -> TrackFunction:
        return ParallelScan(keep, smooths=True)

    def fixed_lag_smoother(self, keep: tuple[str, ...], lag: int, longest: int) -> TrackFunction:
        raise ValueError("Parallel works on whole tracks, so it cannot take a lag.")


def _check(method: Method) -> None:
    if not is_plain(method) or isinstance(method, Remedy):
        raise ValueError(
            f"Parallel cannot run {type(method).__name__}, whose steps are not linear-Gaussian "
            "maps that combine in any grouping. Use KF(), EKF() or UKF(), or leave Parallel out."
        )
    if not isinstance(getattr(method, "form", None), CovarianceForm):
        raise ValueError(
            "Parallel combines covariances as they stand, so it would not keep what this method's "
            "form offers. Use form='joseph' or 'standard', or leave Parallel out."
        )


@dataclasses.dataclass(frozen=True)
class ParallelScan:
    """Keeps what `Filter` does or, if it `smooths`, what `Smoother` does."""

    keep: tuple[str, ...]
    smooths: bool

    def __call__(self, track: Track) -> Outcome:
        prior, start = begin(track)
        prior = prior._replace(terms=None)  # every step is checked against the sequential one
        angles, scanned = track.frame(0).step.angles, _filtered(track, prior)

        def predict(frame: Frame, belief: Normal) -> Normal:
            return select(frame.moves, frame.method.predict(belief, frame.step)[0], belief)

        def update(frame: Frame, predicted: Normal) -> tuple[Tally, Normal, Details]:
            (_, tally), filtered, details = advance((predicted, start), frame, self.keep)
            return tally, filtered, details

        predicted = _shifted(prior, _each(track, predict, scanned))
        tallies, beliefs, details = _each(track, update, predicted)
        astray = _disagree(scanned, beliefs, predicted.spread, angles, _AGREES)
        fault, step = _first(first_of(tallies.fault, fault_if(astray, Fault.PARALLEL)))
        covariances = jax.vmap(_inner(track.frame(0)).form.covariance)
        if self.smooths:
            details |= {"filtered_mean": beliefs.mean, "filtered_cov": covariances(beliefs.spread)}
            # The smoother adds to these beliefs, so its innovations are measured from them.
            predicted = _shifted(prior, _each(track, predict, beliefs))
            _, beliefs, again = _each(track, update, predicted)
            evidence = again["_evidence"]
            beliefs, late, faults = _smoothed(track, beliefs, evidence, predicted.spread, self.keep)
            details |= late
            fault, step = select(fault == 0, _first(faults), (fault, step))
        tally = Tally.start(prior.mean.dtype)._replace(
            log_likelihood=tallies.log_likelihood.sum(), fault=fault, sound_steps=step
        )
        details |= {"mean": beliefs.mean, "cov": covariances(beliefs.spread)}
        return tally.outcome(choose(details, self.keep))


class _Iterate(NamedTuple):
    beliefs: Normal
    rounds: Int[Array, ""]
    moving: Bool[Array, ""]


def _filtered(track: Track, prior: Normal) -> Normal:
    """The filtered beliefs. Those of the sequential method are the fixed point of `_scan`."""
    first = track.frame(0)
    step = first.step
    guess = jax.tree.map(lambda x: lax.broadcast(x, (track.steps,)), prior)
    limit = cast(Parallel, first.method).iterations
    if limit is None:
        limit = 1 if has_fixed_gains(step, prior.mean) else _ITERATIONS
    if limit == 1:
        return _scan(track, prior, guess)[0]

    def improve(old: _Iterate) -> _Iterate:
        new, predicted_cov = _scan(track, prior, old.beliefs)
        moving = _disagree(new, old.beliefs, predicted_cov, step.angles, _SETTLED).any()
        # A poor guess may lead to NaN, from which no later round could recover.
        finite = jnp.isfinite(new.mean.sum(1) + new.spread.sum((1, 2)))
        new = jax.vmap(select)(finite, new, old.beliefs)
        # The first guess may be right by chance, but its derivatives are not.
        return _Iterate(new, old.rounds + 1, moving | (old.rounds == 0))

    start = _Iterate(guess, jnp.int32(0), jnp.bool_(True))
    return repeat_while(lambda x: x.moving & (x.rounds < limit), improve, start, limit).beliefs


def _scan(track: Track, prior: Normal, guess: Normal) -> tuple[Normal, Float[Array, "T n n"]]:
    """The filter for the model as linearised about `guess`, and the covariances predicted from it.

    The scan's states are departures from the guess, which stay small where angles wrap around.
    """

    def leave(frame: Frame, belief: Normal) -> tuple[Normal, Array, Array]:
        method, step = _inner(frame), frame.step
        given, I = method.transition(belief, step), identity(len(belief.mean), belief.mean)
        mean = wrap(given.mean_at(belief.mean, step.angles), step.angles)
        predicted = Normal(mean, method.form.marginalise(belief.spread, given.A, given.noise))
        return select(frame.moves, (predicted, given.A, given.noise.cov), (belief, I, 0 * I))

    def arrive(frame: Frame, row: Any) -> Span:
        (method, step), ((predicted, F, Q), centre) = (_inner(frame), frame.step), row
        given = method.observation(predicted, step)
        v, H, R = observed(given, predicted.mean, step)
        move = Move(F, wrap(predicted.mean - centre, step.angles), Q)
        return Span.of(method.form, move, H, R, v)

    moves = _shifted(
        (prior, jnp.zeros_like(prior.spread), prior.spread), _each(track, leave, guess)
    )
    _, departures, covs = associative.forward(_each(track, arrive, (moves, guess.mean)))
    return Normal(wrap(guess.mean + departures, track.frame(0).step.angles), covs), moves[0].spread


def _smoothed(
    track: Track, filtered: Normal, evidence: Evidence, predicted_cov: Array, keep: tuple[str, ...]
) -> tuple[Normal, Details, Int[Array, " T"]]:
    """The smoothed moments, the smoother's details, and its fault at each step.

    The backward step is affine in lambda and Lambda, and given those in the correction and the
    covariance. So each pair takes one scan, whose moves are found by taking that step from zero.
    """
    first = track.frame(0)
    form, angles = _inner(first).form, first.step.angles
    beliefs = for_smoothing(filtered, evidence)
    assert beliefs.smoothing is not None
    nothing = jax.tree.map(lambda x: x[0], beliefs.smoothing.hindsight)

    everywhere = jnp.ones(track.steps, bool)

    def adjoint_move(frame: Frame, row: tuple[Normal, Evidence]) -> Move:
        belief, later = row
        F = _inner(frame).transition(belief, frame.step).A
        adjoint = nothing.pull.before_update(later).adjoint[:, 0]
        curvature = nothing.narrowing.before_update(later).curvature
        A = F.T @ later.earlier(identity(len(F), F))
        move = Move(A, F.T @ adjoint, symmetric(F.T @ curvature @ F))
        return select(frame.moves, move, jax.tree.map(jnp.zeros_like, move))

    def with_hindsight(corrections: Array, covs: Array, exact: Array) -> Normal:
        pull = Pull(corrections[..., None], adjoints[..., None])
        narrowing = Narrowing(covs, curvatures, curvatures @ filtered_covs, exact)
        smoothing = Smoothing(evidence, Hindsight(pull, narrowing, None), everywhere)
        return filtered._replace(smoothing=smoothing)

    def correction_move(frame: Frame, row: tuple[Normal, Normal]) -> Move:
        belief, later = row
        step = dataclasses.replace(frame.step, keep=("_move",))
        smoothed, details = frame.method.smooth(belief, later, step)
        pull, narrowing, _ = smoothed.hindsight(form)
        move = Move(details["_move"].link.gain, pull.correction[:, 0], narrowing.cov)
        last = Move(jnp.zeros_like(move.A), jnp.zeros_like(move.b), belief.spread)
        return select(frame.moves, move, last)

    def smooth(frame: Frame, row: tuple[Normal, Normal]) -> tuple[Details, Array]:
        belief, later = row
        method, step = frame.method, dataclasses.replace(frame.step, keep=keep)
        smoothed, details = method.smooth(belief, later, step)
        at_end = belief, jax.tree.map(jnp.zeros_like, details)
        smoothed, details = select(frame.moves, (smoothed, details), at_end)
        broken = has_nan(method.moments(smoothed, step))
        return details | method.describe(smoothed, step), broken

    filtered_covs = jax.vmap(form.covariance)(filtered.spread)
    moves = _each(track, adjoint_move, (filtered, _next(evidence)))
    _, adjoints, curvatures = associative.backward(moves)
    exact = lax.associative_scan(jnp.logical_or, jax.vmap(Evidence.is_exact)(evidence), True)
    from_zero = with_hindsight(jnp.zeros_like(adjoints), jnp.zeros_like(curvatures), everywhere)
    moves = _each(track, correction_move, (beliefs, _next(from_zero)))
    _, corrections, covs = associative.backward(moves)

    later = _next(with_hindsight(corrections, covs, exact))
    details, broken = _each(track, smooth, (beliefs, later))
    scanned = Normal(filtered.mean + corrections, covs)
    smoothed = Normal(details["mean"], details["cov"])
    astray = _disagree(scanned, smoothed, predicted_cov, angles, _AGREES)
    faults = first_of(fault_if(broken, Fault.SMOOTHER), fault_if(astray, Fault.PARALLEL))
    return smoothed, details, faults


def _disagree(
    a: Normal, b: Normal, predicted_cov: Array, angles: tuple[int, ...], power: float
) -> Bool[Array, " T"]:
    """Where two beliefs differ by more than eps^power standard deviations, and than rounding."""
    a, b, predicted_cov = lax.stop_gradient((a, b, predicted_cov))
    tolerance, noise = float(jnp.finfo(a.mean.dtype).eps) ** power, 2 * rounding(a.mean)
    std, wide = (jnp.sqrt(abs(jax.vmap(diagonal)(cov))) for cov in (b.spread, predicted_cov))
    size = jnp.where(jnp.isfinite(b.mean), abs(b.mean), 0).max(0, keepdims=True)
    mean_room = tolerance * std + noise * (size + wide)
    outer = jax.vmap(jnp.outer)
    cov_room = tolerance * outer(std, std) + noise * outer(wide, wide)
    means_agree = (abs(wrap(a.mean - b.mean, angles)) <= mean_room).all(1)
    return ~(means_agree & (abs(a.spread - b.spread) <= cov_room).all((1, 2)))


def _each(track: Track, body: Callable[[Frame, Any], Any], rows: Any) -> Any:
    """`body` for every step and its row, all at once."""
    return jax.vmap(lambda t, row: body(track.frame(t), row))(jnp.arange(track.steps), rows)


def _inner(frame: Frame) -> GaussianFilter:
    return cast(Parallel, frame.method).method


def _shifted(first: Any, rows: Any) -> Any:
    """For each step, the row of the step before."""
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), first, rows)


def _next(rows: Any) -> Any:
    """For each step, the row of the step after. The last keeps its own."""
    return jax.tree.map(lambda xs: jnp.concatenate([xs[1:], xs[-1:]]), rows)


def _first(faults: Int[Array, " T"]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The earliest fault, and its step."""
    step = jnp.argmax(faults != 0).astype(jnp.int32)
    return faults[step], step
