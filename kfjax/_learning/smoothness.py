"""Whether the objective's values bear out its gradient and its curvature.

A search that trusts the gradient stops wherever that vanishes, and noise in it passes for a sharp
optimum. So before a fit counts as converged, it is probed along each conjugate direction.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.metric import Metric
from kfjax._learning.objective import Objective, Point, allowance, rounding
from kfjax._learning.space import Vector
from kfjax._learning.whitening import LONGEST_LOG_STEP

# The gradient may be wrong by as much as moves the optimum this many standard errors.
_SLOPE_ERROR = 0.1
# A likelihood that jumps this far within a standard error has no optimum that can be trusted. A
# gate's jumps are usually smaller.
_LARGEST_JUMP = 3.0
# Another optimum within this of the best lies in its 95% likelihood region.
_RIVAL = 1.92
# In standard errors: the first probe, and the nearest at which to look for a rival optimum.
_NEAR, _FAR = 0.3, 5.0
_BISECTIONS = 20

PerFit = Float[np.ndarray, " fits"]
Fits = Bool[np.ndarray, " fits"]


@np.errstate(all="ignore")
def is_rough(metric: Metric, point: Point, chosen: Fits) -> Fits:
    """Which of the chosen fits have noise, jumps, narrow pits or a wrong gradient at `point`."""
    objective = metric.objective
    rough = chosen & _jumps(metric, point)
    for direction in metric.directions():
        line = _Line(objective, point, direction)
        waiting = chosen & ~rough & objective.rows(direction != 0).any(1)
        if waiting.any():
            rough |= _is_noisy(line, waiting)
        if metric.exact:
            rough |= _has_rivals(line, waiting & ~rough)
    return rough


@np.errstate(all="ignore")
def in_a_pit(objective: Objective, point: Point) -> Fits:
    """Whether the slopes lose all meaning within a tenth of each logarithm.

    An EKF that has lost its track has a likelihood full of narrow pits, each a true local optimum.
    """
    line = _Line(objective, point, 0.1 * (objective.space.domain.bounds == 1))
    return line.loses_slope(line.at(np.ones(objective.fits)))


class _Sample(NamedTuple):
    """A point on a line: how far along, and the objective's rise and slope. NaN if it fails."""

    distance: PerFit
    rise: PerFit
    slope: PerFit


def _mismatch(a: _Sample, b: _Sample) -> PerFit:
    """How far the trapezium rule on the slopes is from the rise between two samples."""
    return abs(b.rise - a.rise - (b.distance - a.distance) * (a.slope + b.slope) / 2)


@dataclasses.dataclass(frozen=True)
class _Line:
    """The objective along a direction from a point, for each fit."""

    objective: Objective
    point: Point
    direction: Vector

    @property
    def origin(self) -> _Sample:
        zero = np.zeros(self.objective.fits)
        return _Sample(zero, zero, self.objective.dot(self.direction, self.point.gradient))

    def at(self, distance: PerFit) -> _Sample:
        objective = self.objective
        x = self.point.x + objective.spread(distance) * self.direction
        trial = objective(objective.space.clip(x))
        valid = np.isfinite(trial.value) & objective.rows(trial.x == x).all(1)
        rise = np.where(valid, trial.value - self.point.value, np.nan)
        return _Sample(distance, rise, objective.dot(self.direction, trial.gradient))

    def reach(self, real: Vector | float = np.inf) -> PerFit:
        """The distance at which a logarithm has moved far, or another coordinate by `real`."""
        limit = np.where(self.objective.space.domain.bounds > 0, LONGEST_LOG_STEP, real)
        distances = np.where(self.direction == 0, np.inf, limit / abs(self.direction))
        return self.objective.rows(distances).min(1)

    def loses_slope(self, sample: _Sample) -> Fits:
        error = _mismatch(self.origin, sample) - allowance(self.objective, self.point)
        return error > 1 + abs(sample.rise) / 4


def _jumps(metric: Metric, point: Point) -> Fits:
    """Whether the objective jumps far within a standard error.

    A steep wall also defeats the trapezium rule, but only a jump does so however short the step.
    """
    objective, space = metric.objective, metric.objective.space
    longest = np.where(space.domain.bounds > 0, LONGEST_LOG_STEP, abs(point.x) / 10)
    step = np.minimum(abs(metric.diagonal * len(point.x) / objective.fits) ** -0.5, longest)
    line, largest = _Line(objective, point, step), _LARGEST_JUMP + allowance(objective, point)
    found = np.zeros(objective.fits, bool)
    for sign in (1, -1):
        near, far = line.origin, line.at(np.full(objective.fits, sign))
        for _ in range(_BISECTIONS):
            if not (_mismatch(near, far) >= largest).any():
                break
            middle = line.at((near.distance + far.distance) / 2)
            nearer = _mismatch(near, middle) > _mismatch(middle, far)
            near = _Sample(*np.where(nearer, near, middle))
            far = _Sample(*np.where(nearer, middle, far))
        found |= _mismatch(near, far) >= largest
    return found


def _is_noisy(line: _Line, chosen: Fits) -> Fits:
    """Whether the slopes disagree with the values at every scale.

    One probe clears a smooth objective. Otherwise the median over several segments decides, so
    that a few kinks, as from a gate or an absolute value, do not count as noise.
    """
    least = rounding(line.objective, line.point)
    near = line.at(chosen * np.minimum(_NEAR, line.reach()))
    curvature = (near.slope - line.origin.slope) / near.distance
    consistent = _mismatch(line.origin, near) < _SLOPE_ERROR * near.distance / 3 + least
    suspect = chosen & ~(consistent & (curvature > 1 / 3) & (curvature < 3))
    if not suspect.any():
        return suspect

    length, overstated = _standard_error(line, suspect)
    suspect &= np.isfinite(length)
    # An overstated curvature puts the optimum too near, unless the slope really turns here.
    misplaced = np.zeros(len(suspect), bool)
    for spacing in (_NEAR, _NEAR / 10, _NEAR / 100):
        if not suspect.any():
            break
        samples = [line.at(np.where(suspect, k * spacing * length, 0)) for k in range(-4, 5)]
        errors = np.sort(list(map(_mismatch, samples, samples[1:])), 0)
        typical = errors[3]  # the lower median: it is NaN if the filter fails on both sides
        # Any gradient passes over a step that rounding swamps, and so do ripples over a tiny one.
        swamped = least > _SLOPE_ERROR * spacing
        telling = (spacing == _NEAR) | ~(swamped | overstated)
        if spacing == _NEAR:
            misplaced = suspect & overstated & (samples[3].slope * samples[5].slope > 0)
        suspect &= misplaced | ~(telling & (typical < _SLOPE_ERROR * spacing + least))
    return suspect


def _standard_error(line: _Line, chosen: Fits) -> tuple[PerFit, Fits]:
    """The standard error by values alone, and whether the gradient gave a far smaller one.

    It is infinite if the values never change.
    """
    reach = line.reach()
    distance, length = np.minimum(1, reach), np.full(len(chosen), np.inf)
    enough = 0.1 + rounding(line.objective, line.point)
    for _ in range(9):
        rises = [line.at(np.where(chosen, sign * distance, 0)).rise for sign in (1, -1)]
        # Where the filter fails on both sides, a tenth of the distance stands in.
        change = np.nan_to_num(np.fmax(*np.abs(rises)), nan=50)
        found = chosen & ((change > enough) | (distance >= reach))
        estimate = np.minimum(distance / np.sqrt(2 * change), np.minimum(reach, 3 * distance))
        length = np.where(found, estimate, length)
        chosen = chosen & ~found
        if not chosen.any():
            break
        distance, enough = np.minimum(10 * distance, reach), np.maximum(enough, 1)
    return length, length > 3


def _has_rivals(line: _Line, chosen: Fits) -> Fits:
    """Whether this is one of many narrow pits, of which another is about as deep.

    A true narrow optimum, such as that of a frequency, stands clear of those around it.
    """
    reach = line.reach(abs(line.point.x) / 10)
    chosen = chosen & (reach > _FAR)
    if not chosen.any():
        return chosen
    far = line.at(np.where(chosen, reach, 0))
    chosen = chosen & (far.rise < reach**2 / 8)
    rivalled = np.zeros(len(chosen), bool)
    for k, power in enumerate(np.linspace(0, 1, 24)):
        if not (waiting := chosen & ~rivalled).any():
            break
        sample = line.at(np.where(waiting, (-1) ** k * _FAR * (reach / _FAR) ** power, 0))
        as_deep = (sample.rise < _RIVAL) & line.loses_slope(sample)
        rivalled |= waiting & (as_deep | (sample.rise < -1))
    return rivalled
