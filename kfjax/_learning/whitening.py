"""Curvature that is accurate in every direction, however ill conditioned the Hessian is.

Differences along the axes give the Hessian to a few digits, and so say nothing of a direction whose
curvature is smaller than their error. They do say roughly where it points. So the Hessian is
measured again along conjugate directions, each about one standard error long, in which it is near
the identity. Each pass resolves several more orders of magnitude, until the gradient's own noise is
reached. A direction whose curvature is then still within its error is flat.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.basis import Basis, conjugate
from kfjax._learning.curvature import Arrow, Differences
from kfjax._learning.objective import Objective, Point, allowance
from kfjax._learning.space import Space, Vector

# A logarithm with less curvature than this has a standard error of more than ten.
FLAT = 0.01
# The most that a probe of the objective changes a logarithm or a logit.
LONGEST_LOG_STEP = 0.3
_LONGEST_STEP = 0.5  # in standard errors
_STEP_RATIO = 3.0
_MOST_PASSES = 10
# No direction grows so long that rounding it moves a coordinate by 1% of its own standard error.
_ROUNDING_MARGIN = 100.0

Mask = Bool[np.ndarray, " size"]


class Whitened(NamedTuple):
    """Directions along which the Hessian is the identity, as far as it can be measured.

    Attributes:
        basis: A resolved direction is one standard error long. Any other is at least that short.
        resolved: Whether the curvature along each direction is positive beyond doubt.
        flat: Whether an unresolved direction is far longer than any of its coordinates can move
            alone. If not, its curvature is merely hidden, by noise or a kink.
        error: A bound on the error of each curvature, where the curvature or this bound is one.
        leakage: Each direction's coupling to the unresolved directions of single tracks.
        point: Where the Hessian was measured, after Newton steps towards the optimum.
        travelled: The length of those steps, in standard errors.
        noise: Samples of the rounding error in the gradient.
    """

    basis: Basis
    resolved: Mask
    flat: Mask
    error: Vector
    leakage: Vector
    point: Point
    travelled: Float[np.ndarray, " fits"]
    noise: Float[np.ndarray, "samples size"]


@np.errstate(all="ignore")
def whiten(
    differences: Differences, point: Point, hessian: Arrow, free: Mask, accuracy: float
) -> Whitened:
    """Refine the `hessian` that `differences` took at `point`, in the `free` coordinates.

    It stops when each curvature has this relative `accuracy`, or no longer improves.
    """
    objective, space = differences.objective, differences.objective.space
    diagonal = abs(hessian.diagonal())
    lengths = np.where(diagonal > 0, diagonal**-0.5, differences.lengths)
    rounding = (_ROUNDING_MARGIN * float(np.finfo(space.dtype).eps) / lengths) ** 2
    noise = _gradient_noise(objective, point, free * differences.lengths)
    nothing = np.zeros(len(free))
    axes = Basis.diagonal(space, free * lengths)
    state = Whitened(axes, free, ~free, nothing, nothing, point, np.zeros(objective.fits), noise)
    scaled = hessian.scaled(space, free * lengths)
    error = Arrow(*(x + differences.share for x in scaled.asymmetry()))
    state, _ = _rewhitened(state, scaled.symmetric(), error, rounding)

    previous_error = np.full(len(free), np.inf)
    for passes in range(1, _MOST_PASSES + 1):
        state = _polished(objective, state)
        measured = _Probe(objective, state, accuracy / 3).hessian()
        state, growth = _rewhitened(state, *measured, rounding)
        inaccurate = free & (state.error > accuracy)
        improving = (growth > 2) | (state.error < previous_error / 3)
        # Far from the optimum, a search gains more by moving on than by measuring further.
        slopes = objective.rows(abs(state.basis.project(state.point.gradient)))
        postponed = objective.spread(slopes.max(1) > 1) & (passes >= 2)
        if not (inaccurate & improving & ~postponed).any():
            break
        previous_error = state.error

    # Noise in the gradient passes for curvature, beside which any direction would look long.
    credible = abs(noise).max(0) * lengths < differences.share / 10
    stiffness = credible * diagonal + FLAT * (space.domain.bounds > 0)
    return state._replace(flat=~state.resolved & (state.basis.squared().project(stiffness) > 10))


def _rewhitened(
    state: Whitened, hessian: Arrow, error: Arrow, rounding: Vector
) -> tuple[Whitened, Vector]:
    """New directions, from a Hessian in the old ones; and how many times longer each has become."""
    found = conjugate(hessian, error.plus_diagonal(state.basis.squared().project(rounding)))
    size = np.maximum(abs(found.curvature), found.error)
    factor = np.where(size > 0, size**-0.5, 1)
    growth = factor * found.basis.lengths()
    state = state._replace(
        basis=state.basis.compose(found.basis).scaled(factor),
        resolved=found.resolved,
        error=found.error * factor**2,
        leakage=found.leakage * factor,
    )
    return state, growth


def _gradient_noise(
    objective: Objective, point: Point, lengths: Vector
) -> Float[np.ndarray, "samples size"]:
    """Second differences over steps so short that only rounding is left in them.

    This is the idea of More and Wild, "Estimating computational noise" (2011).
    """
    space, eps = objective.space, float(np.finfo(objective.space.dtype).eps)
    magnitude = np.where(space.domain.bounds > 0, 1, abs(point.x)) * (lengths > 0)
    step = np.maximum(eps**0.4 * lengths, 4 * eps * magnitude)
    step *= np.random.default_rng(0).uniform(1, 2, len(step))
    points = [objective(point.x + k * step) if k else point for k in range(-2, 3)]
    failed = objective.spread(np.isinf([p.value for p in points]).any(0))
    second_differences = np.diff([p.gradient for p in points], 2, axis=0)
    return np.where(failed, 0, second_differences / 6**0.5)


def longest_steps(space: Space, basis: Basis) -> Vector:
    """How far along each direction the logarithms allow a probe to go."""
    logarithms = (space.domain.bounds > 0).astype(float)
    return LONGEST_LOG_STEP / np.sqrt(basis.squared().project(logarithms))


def _polished(objective: Objective, state: Whitened) -> Whitened:
    """After Newton steps in the resolved directions.

    Beside a curved ridge, any slope that is left across it looks like curvature along it.
    """
    basis, point, travelled = state.basis, state.point, state.travelled
    reach = np.minimum(longest_steps(objective.space, basis), 1)
    moving = state.resolved & (abs(basis.project(point.gradient)) < reach)
    for _ in range(3):
        slopes = moving * basis.project(point.gradient)
        distance = np.sqrt(objective.dot(slopes, slopes))
        trial = objective(objective.space.clip(point.x - basis.apply(slopes)))
        left = moving * basis.project(trial.gradient)
        nearer = np.sqrt(objective.dot(left, left)) < distance / 2
        accepted = nearer & (trial.value <= point.value + allowance(objective, point))
        point = trial.where(accepted, point)
        travelled = travelled + np.where(accepted, distance, 0)
        if not accepted.any() or state.resolved.all():
            break
    return state._replace(point=point, travelled=travelled)


@dataclasses.dataclass(frozen=True)
class _Probe:
    """Central differences of the gradient along the directions of `state`.

    A column is one shared direction, or one direction of every track, each with a step of its own.
    """

    objective: Objective
    state: Whitened
    accuracy: float

    def hessian(self) -> tuple[Arrow, Arrow]:
        """The Hessian in these directions, and a bound on the error of each entry."""
        space, state = self.objective.space, self.state
        noise = np.sqrt(np.mean([state.basis.project(x) ** 2 for x in state.noise], 0))
        longest = np.minimum(longest_steps(space, state.basis), _LONGEST_STEP)
        shortest = np.maximum(np.where(state.resolved, 100, 1) * noise, 1e-5 * longest)
        shortest = np.minimum(shortest, longest / _STEP_RATIO**2)
        used = state.basis.lengths() > 0
        columns = [
            self._column(column, shortest[column] * used[column], longest[column], noise)
            for column in space.columns()
        ]
        hessian, error = (Arrow.from_columns(space, x) for x in zip(*columns, strict=True))
        # An entry of a symmetric block has been measured twice, and the better measurement counts.
        entries, bounds = list(hessian), list(error)
        for block in (0, 2):
            M, E = hessian[block], error[block]
            M_t, E_t = np.swapaxes(M, -1, -2), np.swapaxes(E, -1, -2)
            weight = np.nan_to_num(E_t**2 / (E**2 + E_t**2), nan=0.5)
            entries[block] = weight * M + (1 - weight) * M_t
            bounds[block] = np.minimum(E, E_t)
        return Arrow(*entries), Arrow(*bounds)

    def _column(
        self, column: slice, step: np.ndarray, longest: np.ndarray, noise: Vector
    ) -> tuple[Vector, Vector]:
        """The best of a ladder of steps, each judged by how it differs from the next longer one.

        Short steps suffer from noise and from kinks, and long ones from higher derivatives.
        """
        space = self.objective.space
        best, best_error = np.zeros(len(noise)), np.ones(len(noise))
        searching = step > 0
        if not searching.any():
            return best, np.zeros(len(noise))
        least_error = np.full(len(step), np.inf)
        estimate, bias = self._difference(column, step)
        while searching.any():
            longer, longer_bias = self._difference(column, _STEP_RATIO * step * searching)
            error = abs(estimate - longer) + noise / space.along(column, step)
            error[column] += bias
            better = searching & (error[column] < least_error)
            chosen = space.along(column, better) & np.isfinite(error)
            best, best_error = np.where(chosen, estimate, best), np.where(chosen, error, best_error)
            least_error = np.where(better, error[column], least_error)
            accurate = least_error < self.accuracy * abs(best[column])
            diverging = ~(error[column] < 100 * least_error)
            step, estimate, bias = _STEP_RATIO * step, longer, longer_bias
            searching &= ~accurate & ~diverging & (_STEP_RATIO * step < 1.01 * longest)
        return best, best_error

    def _difference(self, column: slice, step: np.ndarray) -> tuple[Vector, np.ndarray]:
        """A column of the Hessian, and how much of its diagonal entry the slope may account for.

        The second difference holds the third derivatives, and so says how this curvature would
        change over the Newton step that remains in the other directions.
        """
        objective, space = self.objective, self.objective.space
        basis, point = self.state.basis, self.state.point
        weights = np.zeros(len(point.x))
        weights[column] = step
        changes = []
        for sign in (1, -1):
            trial = objective(point.x + sign * basis.apply(weights))
            change = basis.project(trial.gradient - point.gradient)
            changes.append(np.where(objective.spread(np.isinf(trial.value)), np.nan, change))
        forward, backward = changes
        remaining = self.state.resolved * np.clip(basis.project(point.gradient), -1, 1)
        remaining[column] = 0
        bias = abs(space.total(column, (forward + backward) * remaining)) / step**2
        return (forward - backward) / (2 * space.along(column, step)), bias
