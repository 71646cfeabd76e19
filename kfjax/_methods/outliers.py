"""Methods that withstand wild measurements: a chi-squared gate, and Student's t."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from kfjax._forms.form import Form
from kfjax._methods.method import Belief, Details, Method, Updated
from kfjax._methods.wrapper import Wrapper
from kfjax._model.altered import stretching, with_scaled_noise
from kfjax._model.arrays import is_traced
from kfjax._model.choices import find
from kfjax._model.faults import Code, first_of
from kfjax._model.maps import Scalar
from kfjax._model.model import Model, Step
from kfjax._model.places import holds, placed
from kfjax._model.priors import Moments
from kfjax._model.values import as_value
from kfjax._numerics.loops import select, when


class Watched(NamedTuple):
    """A belief, with a record of how well it has been predicting the measurements."""

    belief: Belief
    misses: Int[Array, ""]  # outliers in a row
    restarted: Bool[Array, ""]  # at the latest update


class Surprise(NamedTuple):
    """How far a measurement is from its prediction."""

    nis: Scalar
    count: Int[Array, ""]  # the degrees of freedom: components seen, and neither exact nor diffuse
    most: int
    gate: Scalar

    def pick(self, by_count: Sequence[Any]) -> Scalar:
        """The entry for this many degrees of freedom."""
        result = jnp.asarray(by_count[0], self.nis.dtype)
        for count in range(1, self.most + 1):
            result = jnp.where(self.count == count, by_count[count], result)
        return result


class Robust(Wrapper):
    """Judges each measurement by its normalised innovation squared, and restarts a lost track."""

    level: float = eqx.field(static=True)
    patience: int | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 0 < self.level < 1:
            raise ValueError(
                "level is the share of sound measurements that fall inside the gate, such "
                f"as 0.999, but is {self.level}."
            )
        patience = self.patience
        if patience is not None and not (isinstance(patience, int | np.integer) and patience > 0):
            raise ValueError(
                "patience is the number of outliers in a row after which a track is taken to be "
                f"lost: a whole number above zero, or None for never. It is {patience!r}."
            )

    def is_adaptive(self, model: Model) -> bool:
        return True

    @abc.abstractmethod
    def temper(self, belief: Belief, plain: Updated, surprise: Surprise, step: Step) -> Updated:
        """What takes the place of the `plain` update. Its details include "outlier"."""

    @property
    def kept(self) -> tuple[str, ...]:
        return (*self.method.kept, "outlier")

    def init(self, step: Step) -> Watched:
        return Watched(self.method.init(step), jnp.int32(0), jnp.bool_(False))

    def predict(self, belief: Watched, step: Step) -> tuple[Watched, Code]:
        predicted, fault = self.method.predict(belief.belief, step)
        return Watched(predicted, belief.misses, jnp.bool_(False)), fault

    def moments(self, belief: Watched, step: Step) -> Moments:
        return self.method.moments(belief.belief, step)

    def describe(self, belief: Watched, step: Step) -> Details:
        return self.method.describe(belief.belief, step)

    def update(self, belief: Watched, step: Step) -> Updated:
        prior = belief.belief
        plain = self.method.update(prior, step)
        surprise = self._surprise(plain.details)
        tempered = self.temper(prior, plain, surprise, step)
        posterior, log_likelihood, fault, details = tempered
        outlier, lost = details["outlier"], jnp.bool_(False)

        def restart(_: Any) -> tuple[Belief, Code, Details]:
            # Widening by the NIS brings the measurement within about one standard deviation.
            factor = jnp.where(lost, jnp.minimum(surprise.nis, self._widest(plain)), 1)
            wider = stretching(step, self.method.moments(prior, step).mean, factor)
            again = self.method.update(self.method.predict(prior, wider)[0], step)
            return again.belief, first_of(fault, again.fault), _effects(again)

        if self.patience is not None:
            lost = outlier & (belief.misses >= self.patience)
            posterior, fault, effects = when(lost, restart, (posterior, fault, _effects(tempered)))
            details = details | effects | {"outlier": outlier & ~lost}
        misses = jnp.where(outlier, belief.misses + 1, 0)
        misses = jnp.where(surprise.count == 0, belief.misses, misses)
        details = details | {"restarted": lost}
        return Updated(Watched(posterior, misses, lost), log_likelihood, fault, details)

    def smooth(self, belief: Watched, later: Watched, step: Step) -> tuple[Watched, Details]:
        """A restart cuts the track: what comes after it says nothing of what came before."""
        smoothed, details = self.method.smooth(belief.belief, later.belief, step)
        cut = belief.belief, _none_of(details)
        smoothed, details = select(later.restarted, cut, (smoothed, details))
        return belief._replace(belief=smoothed), details

    def _widest(self, plain: Updated) -> Scalar:
        """The most by which P can be widened, if the form is still to hold R beside it."""
        evidence = plain.details["_evidence"]
        shares = lax.stop_gradient((evidence.H * evidence.gain.T).sum(1))  # of S, that P makes up
        ratios = jnp.where(shares < 1, shares / (1 - shares), 0)
        room = 1 / (4 * find(Form, self.method)[0].resolution(shares))
        return jnp.maximum(room / abs(ratios).max(), 1)

    def _surprise(self, details: Details) -> Surprise:
        from scipy.special import chdtri  # slow to import, and needed only here

        if "peak_log_likelihood" not in details or "outlier" in details:
            name = type(self).__name__
            raise ValueError(
                f"{name} wraps a plain Gaussian method, such as KF(), EKF() or UKF(), but got "
                f"{type(self.method).__name__}. In a mixture it goes inside: GaussianSum({name}())."
            )
        nis = details["nis"]
        count = details["_degrees_of_freedom"].astype(jnp.int32)
        most = len(details["whitened"])
        gates = chdtri(np.arange(1, most + 1), 1 - self.level).tolist()
        surprise = Surprise(nis, count, most, nis)
        return surprise._replace(gate=surprise.pick([1.0, *gates]))


class Gated(Robust):
    """Any Gaussian method, with measurements that fail a chi-squared test left out.

    The test is on the normalised innovation squared, with a degree of freedom for each component
    that was observed. Estimates hold `outlier`, which is true at the steps that were rejected.

    The log-likelihood is the Gaussian one inside the gate. Outside, it goes on from the gate's edge
    with the tail of a Cauchy density, so a wild value hardly moves a fit, and yet a fit gains
    nothing by rejecting everything. It jumps where a measurement crosses the gate, so if many are
    near the edge, fit with `StudentT`.

    Args:
        method: The method to wrap. The default is the model's own.
        level: The share of sound measurements that pass.
        patience: After this many outliers in a row the track is taken to be lost. At the next one,
            its covariance is widened until that measurement fits, and it starts again from there;
            `keep=["restarted"]` shows where. With None, it never does.
    """

    def __init__(
        self, method: Method | None = None, *, level: float = 0.999, patience: int | None = 5
    ) -> None:
        self.method, self.level, self.patience = method, float(level), patience

    def temper(self, belief: Belief, plain: Updated, surprise: Surprise, step: Step) -> Updated:
        nis, count, _, gate = surprise
        outlier = nis > gate
        tail = gate + (count + 1) * jnp.log(jnp.where(outlier, nis / gate, 1))
        beyond = plain.details["peak_log_likelihood"] - tail / 2
        log_likelihood = jnp.where(outlier, beyond, plain.log_likelihood)
        details = plain.details | select(outlier, _none_of(_effects(plain)), _effects(plain))
        details["outlier"] = outlier
        return Updated(select(outlier, belief, plain.belief), log_likelihood, plain.fault, details)


class StudentT(Robust):
    """Any Gaussian method, with a heavy-tailed update.

    The innovation, of m components, has Student's t density with the usual S as its scale matrix.
    The update takes R / w for the noise, where w = (dof + m) / (dof + NIS), so the pull of a
    measurement fades smoothly to nothing as it gets wilder. `keep=["weight"]` gives w. Estimates
    hold `outlier`, which is true where the NIS is beyond the gate and the pull was at least halved.

    Args:
        method: The method to wrap. The default is the model's own.
        dof: The degrees of freedom: 1 is Cauchy's density, and the limit is the Gaussian. Pass
            `Positive(4.0)` for `fit` to learn it.
        level: Places the gate, as for `Gated`. Here it only decides what is an `outlier`.
        patience: As for `Gated`. Restarts are off by default, as they make the likelihood jump.
    """

    dof: Any = eqx.field(metadata=holds("vector"))

    def __init__(
        self,
        method: Method | None = None,
        *,
        dof: Any = 4.0,
        level: float = 0.999,
        patience: int | None = None,
    ) -> None:
        self.method, self.level, self.patience = method, float(level), patience
        self.dof = as_value(dof, "dof")
        for place, value in placed(self.dof):
            if value.ndim != place.leading:
                raise ValueError(f"dof must be one number, but has shape {value.shape}.")
            if not is_traced(value) and not np.all((value > 0) & (value < np.inf)):
                raise ValueError(f"dof must be finite and above zero, but is {value}.")

    def temper(self, belief: Belief, plain: Updated, surprise: Surprise, step: Step) -> Updated:
        nis, count, most, gate = surprise
        dof = jnp.asarray(self.dof, nis.dtype)
        log_likelihood = (
            plain.details["peak_log_likelihood"]
            + surprise.pick(_peak_ratios(dof, most))
            - (dof + count) / 2 * jnp.log1p(nis / dof)
        )
        factor = (dof + nis) / (dof + count)
        tempered = self.method.update(belief, with_scaled_noise(step, factor))
        outlier = (nis > gate) & lax.stop_gradient(tempered.details["nis"] < nis / 2)
        details = {"outlier": outlier, "weight": 1 / factor} | _effects(tempered)
        fault = first_of(plain.fault, tempered.fault)
        return Updated(tempered.belief, log_likelihood, fault, plain.details | details)


def _effects(updated: Updated) -> Details:
    """The details that say how the belief was changed."""
    return {name: updated.details[name] for name in ("gain", "_evidence")}


def _none_of(details: Details) -> Details:
    return jax.tree.map(jnp.zeros_like, details)


def _peak_ratios(dof: Scalar, most: int) -> list[Scalar]:
    """The log of the t density over the Gaussian one, at zero, in 0 to `most` dimensions.

    In m dimensions it is log Gamma((dof + m) / 2) - log Gamma(dof / 2) - (m / 2) log(dof / 2).
    Those terms cancel for a large dof, so a series and a recurrence are used instead.
    """
    large = dof > 50
    half, z = jnp.where(large, 1, dof / 2), 1 / jnp.where(large, dof, 1)
    direct = lax.lgamma(half + 0.5) - lax.lgamma(half) - jnp.log(half) / 2
    series = z * (-1 / 4 + z**2 * (1 / 24 + z**2 * (-1 / 20 + z**2 * 17 / 112)))
    ratios = [jnp.zeros_like(dof), jnp.where(large, series, direct)]
    for m in range(most - 1):
        ratios.append(ratios[m] + jnp.log1p(m / dof))
    return ratios
