"""A Gaussian belief: predicted, filtered or smoothed, from a proper prior or a diffuse one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._forms.diffuse import Augmentation, Deviations
from kfjax._forms.form import Form
from kfjax._forms.least_squares import Solution
from kfjax._forms.precision import Terms
from kfjax._forms.smoothing import Evidence, Narrowing, Pull
from kfjax._methods.method import Belief
from kfjax._model.angles import wrap
from kfjax._model.maps import Conditional, Map, Vector
from kfjax._model.model import Step
from kfjax._model.priors import Moments
from kfjax._numerics.linalg import symmetric
from kfjax._numerics.loops import select


class Hindsight(NamedTuple):
    """What later measurements add to a filtered belief.

    Under a diffuse prior, the first two are given the start. The pull then has a column for the
    start's estimate, and one for each column of its root.
    """

    pull: Pull
    narrowing: Narrowing
    start: Solution | None


class Smoothing(NamedTuple):
    """What a filtered belief holds in addition during the smoother's backward pass."""

    evidence: Evidence  # of its own update
    hindsight: Hindsight
    has_hindsight: Bool[Array, ""]  # if not, as at the end of a track, that is all zeros


class Normal(NamedTuple):
    """A Gaussian belief, with its covariance held in some form.

    Under a diffuse prior, `mean` and `spread` are those for a start of zero.
    """

    mean: Vector
    spread: Any
    terms: Terms | None = None  # of each variance, whose rounding it holds; None if not followed
    diffuse: Augmentation | None = None
    smoothing: Smoothing | None = None

    def filtered(self) -> "Normal":
        """Without what the smoother has added."""
        return self._replace(smoothing=None)

    def hindsight(self, form: Form) -> Hindsight:
        """Where there are no later measurements, it leaves the filtered belief as it is."""
        assert self.smoothing is not None
        _, held, has_hindsight = self.smoothing
        narrowing = held.narrowing._replace(cov=form.covariance(self.spread))
        start = None if self.diffuse is None else self.diffuse.start.solution
        return select(has_hindsight, held, Hindsight(held.pull, narrowing, start))

    def estimate(self, form: Form, angles: tuple[int, ...]) -> Vector:
        """The mean of the state."""
        if self.smoothing is None:
            if self.diffuse is None:
                return self.mean
            return wrap(self.mean + self.diffuse.shift(), angles)
        pull, _, start = self.hindsight(form)
        mean = self.mean + pull.correction[:, 0]
        if self.diffuse is not None and start is not None:
            mean = mean + self.diffuse.loadings @ start.estimate
        return wrap(mean, angles)

    def cov_given_start(self, form: Form) -> Float[Array, "n n"]:
        if self.smoothing is None:
            return form.covariance(self.spread)
        return self.hindsight(form).narrowing.cov

    def deviations(self, form: Form) -> Deviations | None:
        """What the uncertainty of a diffuse start adds to the covariance."""
        if self.diffuse is None:
            return None
        if self.smoothing is None:
            return self.diffuse.deviations()
        pull, _, start = self.hindsight(form)
        assert start is not None
        A = self.diffuse.loadings
        return Deviations(A @ start.root + pull.correction[:, 1:], start.unseen_through(A))

    def moments(self, form: Form, angles: tuple[int, ...]) -> Moments:
        cov = _whole_covariance(self.cov_given_start(form), self.deviations(form))
        return Moments(self.estimate(form, angles), cov)


def mean_of(
    form: Form, map_for: Callable[[Vector], Map], given: Conditional, belief: Normal, step: Step
) -> Float[Array, " m"]:
    """The mean of a map that is linearised as `given`; if diffuse, for a start of zero."""
    if belief.diffuse is None:
        return given.mean_at(belief.mean, step.angles)
    shift = belief.diffuse.shift()
    estimate = belief.estimate(form, step.angles)
    function = map_for(belief.mean)
    if not function.linear:
        return given.mean_at(estimate, step.angles) - given.A @ shift
    # While the start is barely determined its estimate is huge, and would swamp the mean.
    turns = belief.mean + shift - estimate if step.angles else 0
    return function.values((belief.mean - turns)[None], form.covariance(belief.spread))[0]


def covariance_of(form: Form, given: Conditional, belief: Normal) -> Float[Array, "m m"]:
    """The covariance of a linearised map's result."""
    S = form.covariance(form.marginalise(belief.spread, given.A, given.noise))
    deviations = belief.deviations(form)
    return _whole_covariance(S, deviations and deviations.through(given.A))


def _whole_covariance(
    cov: Float[Array, "n n"], deviations: Deviations | None
) -> Float[Array, "n n"]:
    """A covariance given the start, with what the start's uncertainty adds."""
    return cov if deviations is None else symmetric(deviations.added_to(cov, deviations))


def for_smoothing(belief: Belief, evidence: Evidence | None) -> Belief:
    """A method's filtered belief, with its update's evidence. Both may have leading axes."""
    if evidence is None:
        return belief

    def prepared(normal: Normal) -> Normal:
        *leading, n = normal.mean.shape
        means = jnp.zeros((*leading, n, evidence.innovations.shape[-1]), normal.mean.dtype)
        square = jnp.zeros((*leading, n, n), normal.mean.dtype)
        start = None if normal.diffuse is None else normal.diffuse.start.solution
        start = jax.tree.map(jnp.zeros_like, start)
        no = jnp.zeros(leading, bool)
        hindsight = Hindsight(Pull(means, means), Narrowing(square, square, square, no), start)
        return normal._replace(smoothing=Smoothing(evidence, hindsight, no))

    def is_normal(node: object) -> bool:
        return isinstance(node, Normal)

    return jax.tree.map(lambda x: prepared(x) if is_normal(x) else x, belief, is_leaf=is_normal)
