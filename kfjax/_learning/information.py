"""The observed information at an optimum, and which coordinates it pins down."""

from typing import NamedTuple

import numpy as np

from kfjax._learning.basis import Basis
from kfjax._learning.curvature import Differences
from kfjax._learning.metric import slope
from kfjax._learning.objective import Objective, Point, allowance
from kfjax._learning.precision import in_float64
from kfjax._learning.verdict import running_away
from kfjax._learning.whitening import FLAT, Mask, Whitened, longest_steps, whiten

# A flat direction spoils a coordinate if it moves it by this share of its standard error.
_LOADING = 0.1
# A logarithm whose Newton step is shorter than this is at its optimum.
_SETTLED_LOG = 0.03
# Bounds on the relative error of a variance: the one aimed at, and the worst that is reported.
_ACCURACY, _WORST_ERROR = 0.002, 0.2


class Information(NamedTuple):
    """The covariance of the coordinates, and where it means something.

    Attributes:
        basis: B, such that the covariance is B B'.
        known: The coordinates that have a standard error.
        boundary: Those that are held at the edge of their range.
        unidentified: Those that can move without changing the objective.
    """

    basis: Basis
    known: Mask
    boundary: Mask
    unidentified: Mask


@np.errstate(all="ignore")
def information(objective: Objective, point: Point, settled: Mask) -> Information:
    """For the `settled` coordinates, which are those of fits that are at an optimum.

    What float32 cannot tell from flat may be only weak, so it is measured again in float64.
    """
    found = _measure(objective, point, settled)
    doubtful = settled & ~found.known & ~found.boundary
    if doubtful.any() and (wider := in_float64(objective, point)) is not None:
        return _measure(*wider, settled)
    return found


def _measure(objective: Objective, point: Point, settled: Mask) -> Information:
    space, differences = objective.space, Differences.starting_at(objective, point)
    bounded, hessian = space.domain.bounds > 0, differences.hessian(point)
    diagonal = hessian.diagonal()
    # Towards a boundary the slope and the curvature fade together; at an optimum, only one.
    fading = bounded & (diagonal > 0) & (diagonal < np.minimum(FLAT, 10 * abs(point.gradient)))
    pinned = slope(objective, point) != point.gradient
    boundary = settled & (fading | pinned) | running_away(objective, point)
    idle = settled & ~hessian.involved()
    found = whiten(differences, point, hessian, settled & ~boundary & ~idle, _ACCURACY)
    # A slope that vanishes once the others are at their optimum holds nothing at a boundary.
    left = abs(found.point.gradient)
    vanished = (left < abs(point.gradient) / 100) | (left < abs(found.noise).max(0))
    if (released := settled & boundary & ~pinned & vanished & (left > 0)).any():
        boundary = boundary & ~released
        found = whiten(differences, found.point, hessian, settled & ~boundary & ~idle, _ACCURACY)

    squares = found.basis.squared()
    trusted = found.resolved & (found.leakage < _LOADING) & _borne_out(objective, found)
    variance = squares.apply(found.resolved.astype(float))
    flat = found.flat | _without_effect(objective, found)

    def moved_by(directions: Mask, share: float) -> Mask:
        return squares.apply(directions.astype(float)) > share**2 * variance

    # On a plateau a logarithm has a vast error, and a Newton step would still take it further.
    newton_step = found.basis.apply(found.resolved * found.basis.project(point.gradient))
    vague = bounded & (variance > 1 / FLAT) & (abs(newton_step) > _SETTLED_LOG)
    unidentified = settled & ~boundary & (idle | vague | moved_by(flat, _LOADING))
    # A direction whose curvature is hidden may be far longer than it seems.
    hidden = moved_by(~trusted & ~flat, _LOADING / 100)
    accurate = squares.apply(found.error * found.resolved) <= _WORST_ERROR * variance
    known = settled & ~boundary & ~unidentified & ~hidden & accurate
    return Information(found.basis.scaled(found.resolved), known, boundary, unidentified)


def _without_effect(objective: Objective, found: Whitened) -> Mask:
    """The unresolved directions along which the objective does not change, however far."""
    space, point = objective.space, found.point
    flat = np.zeros(len(point.x), bool)
    doubtful = ~found.resolved & ~found.flat & (found.basis.lengths() > 0)
    for column in space.columns():
        weights = np.zeros(len(flat))
        weights[column] = 1e3 * doubtful[column]
        if weights.any():
            trial = objective(space.clip(point.x + found.basis.apply(weights)))
            unchanged = abs(trial.value - point.value) < allowance(objective, point)
            flat |= (weights > 0) & objective.spread(unchanged)
    return flat


def _borne_out(objective: Objective, found: Whitened) -> Mask:
    """Whether the objective rises along each direction by a fair share of what its curvature says.

    It does not if the curvature is that of a ripple.
    """
    space, point = objective.space, found.point
    steps = found.resolved * np.minimum(longest_steps(space, found.basis), 1)
    confirmed = np.ones(len(steps), bool)
    for column in space.columns():
        weights = np.zeros(len(steps))
        weights[column] = steps[column]
        least = objective.dot(weights, weights) / 4 - allowance(objective, point)
        doubted = least > 0
        for sign in (1, -1):
            if doubted.any():
                step = sign * found.basis.apply(weights)
                rise = objective(space.clip(point.x + step)).value - point.value
                doubted &= rise - objective.dot(step, point.gradient) < least
        confirmed[column] = ~objective.spread(doubted)[column]
    return confirmed
