"""The exact diffuse start, by de Jong's augmented filter (Annals of Statistics 19, 1991).

The state is x = mean + loadings @ delta + error, where delta is the unknown start. Given delta, an
ordinary filter in any form carries the mean and the error's covariance, and the loadings move as a
mean does. Its innovations are then the rows of a least-squares problem for delta.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._forms.directions import cancelled, product, remove, with_infinities, without_rounding
from kfjax._forms.form import Conditioned, ScalarUpdate, diagonal_matrix, flush, one_by_one
from kfjax._forms.least_squares import (
    MOST_WRITTEN_OUT,
    Constraints,
    Factor,
    Solution,
    Square,
    Unknowns,
    rank_tolerance,
    solve,
)
from kfjax._model.maps import Scalar, Vector
from kfjax._numerics.linalg import diagonal, identity, residue, safe_divide
from kfjax._numerics.loops import over_rows, select, when

Loadings = Float[Array, "n d"]


def stabilising_variances(F: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Vector:
    """Variances for the initial error of diffuse states, on which the answer does not depend.

    From a covariance of zero, the filter given delta stays at an unstable solution of the Riccati
    equation if a mode grows with no noise of its own, or if a moving average is not invertible.
    Rounding and derivatives then grow exponentially. From a positive covariance it converges to
    the stabilising solution (de Souza, Gevers and Goodwin, IEEE Trans. Automat. Control 31, 1986).

    Each variance is a small share of the noise that reaches its state, directly or through F. A
    state that no noise reaches gets none: its variance stays exactly zero, and holds no rounding.
    """
    F, Q = lax.stop_gradient((F, Q))
    share = float(jnp.finfo(Q.dtype).eps) ** 0.25
    couplings = jnp.where(np.eye(len(F), dtype=bool), 0, F**2)

    def propagate(variances: Vector, _: None) -> tuple[Vector, None]:
        inflow = (couplings * variances[None, :]).max(1)
        return jnp.where(variances < share * inflow, inflow, variances), None

    variances = lax.scan(propagate, diagonal(Q), length=len(F) - 1)[0]
    return jnp.where((variances > 0) & (variances < jnp.inf), share * variances, 0)


class Start(NamedTuple):
    """What the measurements so far say of delta."""

    factor: Factor
    constraints: Constraints
    row_count: Scalar
    scales: Unknowns  # for each column, the sum of the squares of what its entries were summed from
    determined: Bool[Array, ""]  # once the rank is clearly full, it is not questioned again
    solution: Solution  # as of the last time that the factor was solved
    log_volume: Scalar  # at that time
    old_weights: Unknowns  # of the factor, against which their growth is measured

    @staticmethod
    def of_prior(diffuse: Bool[Array, " d"], dtype: Any) -> "Start":
        """Any component that is not `diffuse` has the prior N(0, 1)."""
        weights = (~diffuse).astype(dtype)
        zero = jnp.zeros((), dtype)
        zeros = jnp.zeros_like(weights)
        solution = Solution(zeros, diagonal_matrix(weights), diagonal_matrix(1 - weights), zeros)
        factor = Factor.of_prior(weights)
        return Start(
            factor,
            Constraints.none(weights),
            zero,
            weights,
            ~diffuse.any(),
            solution,
            zero,
            weights,
        )


class Recentring(NamedTuple):
    """A change of variables: the old delta is offset + scale @ the new one."""

    offset: Unknowns
    scale: Square

    @staticmethod
    def none(like: Unknowns) -> "Recentring":
        return Recentring(jnp.zeros_like(like), identity(len(like), like))

    def undo(self, solution: Solution) -> Solution:
        """The solution for the old delta. No direction is unseen once there has been a change."""
        estimate = self.offset + self.scale @ solution.estimate
        return solution._replace(estimate=estimate, root=self.scale @ solution.root)


class Deviations(NamedTuple):
    """What the uncertainty of delta adds to a covariance: finite finite' + kappa unseen unseen'."""

    finite: Loadings
    unseen: Loadings

    def through(self, A: Float[Array, "m n"]) -> "Deviations":
        return Deviations(A @ self.finite, product(A, self.unseen))

    def added_to(self, cov: Float[Array, "n m"], other: "Deviations") -> Float[Array, "n m"]:
        """The whole covariance of this variable with another, from that given delta."""
        return with_infinities(cov + self.finite @ other.finite.T, self.unseen, other.unseen)


class Augmentation(NamedTuple):
    """What a belief holds beside its mean and covariance given delta."""

    loadings: Loadings
    largest: Loadings  # the sizes that the loadings have had, whose rounding they may still hold
    start: Start
    recentring: Recentring  # by the latest update, which the smoother must undo

    @staticmethod
    def of_prior(loadings: Loadings) -> "Augmentation":
        start = Start.of_prior((loadings != 0).any(0), loadings.dtype)
        return Augmentation(loadings, abs(loadings), start, Recentring.none(start.old_weights))

    def shift(self) -> Vector:
        """What the estimate of delta adds to the mean."""
        return self.loadings @ self.start.solution.estimate

    def deviations(self) -> Deviations:
        A, solution = self.loadings, self.start.solution
        return Deviations(A @ solution.root, solution.unseen_through(A))

    def predicted(self, F: Float[Array, "n n"]) -> "Augmentation":
        F, A = without_rounding(F), self.loadings
        loadings = flush(F @ A, abs(F) @ abs(A), residue(A))
        largest = jnp.maximum(self.largest, lax.stop_gradient(abs(loadings)))
        return Augmentation(loadings, largest, self.start, Recentring.none(self.start.old_weights))

    def has_underflowed(self, H: Float[Array, "m n"]) -> Bool[Array, ""]:
        """Whether part of delta is first measured after its effect has decayed beyond squaring."""
        A = lax.stop_gradient(self.loadings)
        first_measured = (lax.stop_gradient(H) @ A != 0).any(0) & (self.start.scales == 0)

        def check(_: Any) -> Bool[Array, ""]:
            return (first_measured & (abs(A).max(0) ** 2 == 0)).any()

        return when(first_measured.any(), check, jnp.array(False))

    def constrained_terms(self) -> Vector:
        """The size of the terms that exact measurements of delta add to each state."""
        A, point = lax.stop_gradient((self.loadings, self.start.constraints.point))
        return when((point != 0).any(), lambda _: abs(A) @ abs(point), jnp.zeros_like(A[:, 0]))

    def predictive(self, given: Conditioned, H: Float[Array, "m n"]) -> Conditioned:
        """The whole gain, whitener and variances of a measurement, from those `given` delta.

        A scalar that sees an unseen direction has an infinite variance.
        """
        W, K = given.whitener, given.gain
        finite, unseen = self.deviations()
        d = finite.shape[1]

        def update(spread: Deviations, h: Vector, s: Scalar, i: Any) -> ScalarUpdate:
            unseen, diffuse_gain, growth = remove(spread.unseen, h)
            f = h @ spread.finite
            variance = s + f @ f
            gain = jnp.where(growth == 0, safe_divide(spread.finite @ f, variance), diffuse_gain)
            # Joseph's equation on the factor, with a spare column for the noise of each scalar.
            noise = jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s)))
            finite = spread.finite - jnp.outer(
                gain, jnp.where(np.arange(len(f)) == d + i, noise, f)
            )
            variance = jnp.where(growth == 0, variance, jnp.inf)
            return ScalarUpdate(Deviations(finite, unseen), gain, variance)

        spread = Deviations(jnp.pad(finite, ((0, 0), (0, len(H)))), unseen)
        found = one_by_one(update, spread, product(W, H), identity(len(H), H), given.variances)
        gain = K + (found.gain - K @ (H @ found.gain)) @ W
        return given._replace(gain=gain, whitener=found.whitener @ W, variances=found.variances)

    def updated(
        self, given: Conditioned, H: Float[Array, "m n"], v: Float[Array, " m"]
    ) -> tuple["Augmentation", "Scalars"]:
        """After a measurement whose innovation is v if delta is zero. The factor is not solved."""
        A, start = self.loadings, self.start
        W, exact = given.whitener, given.variances == 0
        s = jnp.where(exact, 1, given.variances)
        HA = H @ A
        sizes = lax.stop_gradient(abs(W) @ abs(H))
        terms = sizes @ lax.stop_gradient(abs(A))
        # An exact scalar that repeats a constraint must not see delta through old rounding.
        design = cancelled(W @ HA, jnp.where(exact[:, None], sizes @ self.largest, 0))
        rows = jnp.column_stack([design, -W @ v])
        weighted = jnp.where(exact[:, None], 0, rows * lax.rsqrt(s)[:, None])
        factor, squares = over_rows(
            lambda factor, row: factor.including(*row),
            start.factor,
            (weighted,),
            rolled=len(s) > MOST_WRITTEN_OUT,
        )

        def constrain(constraints: Constraints, both: tuple[Array, Array]) -> tuple[Any, Any]:
            row, is_exact = both
            basis, gain, length = remove(constraints.basis, jnp.where(is_exact, row[:-1], 0))
            residual = row[:-1] @ constraints.point + row[-1]
            return Constraints(constraints.point - gain * residual, basis), (length, residual)

        constraints, (lengths, residuals) = when(
            (exact[:, None] & (design != 0)).any(),
            lambda _: lax.scan(constrain, start.constraints, (rows, exact)),
            (start.constraints, (jnp.zeros_like(s), rows[:, -1])),
        )
        log_scales = jnp.log(jnp.where(lengths == 0, s, lengths))
        scalars = Scalars(-(log_scales + squares).sum() / 2, exact & (lengths == 0), residuals)
        start = start._replace(
            factor=factor,
            constraints=constraints,
            row_count=start.row_count + (terms != 0).any(1).sum(dtype=s.dtype),
            scales=start.scales + jnp.where(exact, 0, 1 / lax.stop_gradient(s)) @ terms**2,
        )
        loadings = flush(A - given.gain @ HA, abs(A))
        return self._replace(loadings=loadings, start=start), scalars

    def solved(
        self, mean: Vector, wanted: Bool[Array, ""] | bool
    ) -> tuple["Augmentation", Vector, Scalar]:
        """With the solution up to date if `wanted`, the mean, and the change in the log volume.

        Where an unstable mode has no process noise, the loadings and the mean grow without bound,
        and the estimate is their small difference. Changing delta to be N(0, I) stops that. It is
        considered each time that the weights have grown, and is done only where it is needed,
        because it would spoil a delta that is as yet barely determined.
        """
        A, start = self.loadings, self.start
        limits = jnp.finfo(A.dtype)
        growth = float(limits.eps) ** -0.125
        grown = (start.factor.weights > growth**2 * start.old_weights).any()

        def solve_now(_: Any) -> tuple[Augmentation, Vector, Scalar]:
            tolerance = jnp.where(start.determined, 0, rank_tolerance(start.row_count))
            solution, log_volume, conditioning = solve(
                start.factor, start.constraints, start.scales, tolerance
            )
            now = start._replace(
                determined=start.determined | (conditioning > 10 * tolerance),
                solution=solution,
                log_volume=log_volume,
                old_weights=jnp.where(grown, start.factor.weights, start.old_weights),
            )
            well_conditioned = conditioning > float(limits.eps) ** (1 / 3)

            estimate, root, *_ = solution
            terms = lax.stop_gradient(abs(A) @ abs(root))
            new_mean, new_A = mean + A @ estimate, flush(A @ root, terms)
            deviation = abs(new_A).sum(1)
            cancels = (terms.sum(1) > growth * deviation) | (
                abs(mean) > growth * (abs(new_mean) + deviation)
            )
            needed = cancels.any() | (abs(A) > float(limits.max) ** 0.25).any()
            standard = Start.of_prior(jnp.zeros(len(root), bool), A.dtype)
            centred = Augmentation(new_A, terms, standard, Recentring(estimate, root)), new_mean
            kept = self._replace(start=now), mean
            after = select(grown & needed & well_conditioned, centred, kept)
            return *after, log_volume - start.log_volume

        if wanted is True:
            return solve_now(None)
        return when(wanted | grown, solve_now, (self, mean, jnp.zeros((), A.dtype)))


class Scalars(NamedTuple):
    """What a measurement's scalars add to the log density, apart from the change in log volume."""

    log_density: Scalar  # without the powers of 2 pi
    known: Bool[Array, " m"]  # exactly, already
    residuals: Float[Array, " m"]  # of those that were
