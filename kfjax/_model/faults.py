"""The ways in which one track can fail during a run."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int


class NumericalWarning(RuntimeWarning):
    """A result cannot be trusted: a track failed, or the precision is too low for the data."""


class Fault(enum.IntEnum):
    """Why a track failed. `advice` explains it."""

    NONE = 0
    PRIOR = 1
    DYNAMICS = 2
    SENSOR = 3
    PRECISION = 4
    CONTRADICTION = 5
    INTEGRATION = 6
    TIME = 7
    FORM = 8
    SMOOTHER = 9
    PARALLEL = 10
    UNDETERMINED = 11

    @property
    def advice(self) -> str:
        """The cause in words, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Fault.NONE: "nothing went wrong",
    Fault.PRIOR: "the prior is not finite, or its covariance is not positive semidefinite",
    Fault.DYNAMICS: (
        "the prediction is not finite, or has a negative variance. Check Q, and that the dynamics "
        "and their derivative are finite at this state (a norm or square root has no derivative "
        "at zero)"
    ),
    Fault.SENSOR: (
        "the update is not finite. Check the measurement and R, and that the sensor and its "
        "derivative are finite at this state (a range or bearing has no derivative at the origin)"
    ),
    Fault.PRECISION: (
        "a small variance is lost in rounding beside a large one. Use a Diffuse prior in place of "
        "a very wide one, or float64 with kfjax.setup(), or form='sqrt' or form='ud', which keep "
        "twice the digits of the other forms"
    ),
    Fault.CONTRADICTION: (
        "a measurement differs from a prediction that the model says is exact. Give R or Q some "
        "variance"
    ),
    Fault.INTEGRATION: (
        "the integrator did not reach the next step in max_substeps. If f has a discontinuity, "
        "such as sign(v) in dry friction, smooth it, as with tanh(v / v0), or take fixed steps "
        "with tolerance=None and a max_step. If instead the gap is too long to integrate, raise "
        "max_substeps, tolerance or max_step, or add steps with missing measurements inside it"
    ),
    Fault.TIME: "the time goes backwards, or is not finite. Sort the track by time",
    Fault.FORM: (
        "this form cannot represent the model: the information form needs every variance to stay "
        "above zero. Use form='sqrt', 'ud' or 'joseph'"
    ),
    Fault.SMOOTHER: (
        "the smoothed estimate is lost in rounding, or is not finite. Use a Diffuse prior in place "
        "of a very wide one, or float64 with kfjax.setup(), or form='sqrt' or 'ud'. If a Diffuse "
        "prior meets a mode that grows with no noise of its own, use a Gaussian one"
    ),
    Fault.PARALLEL: (
        "the parallel scan has not converged to the sequential result. For a nonlinear model, "
        "raise Parallel's iterations. If H Q H' + R is singular, or nearly so, leave Parallel out"
    ),
    Fault.UNDETERMINED: (
        "the measurements leave part of the Diffuse prior with infinite variance, so no path can "
        "be drawn. Use more measurements, or a Gaussian prior"
    ),
}

Code = Int[Array, ""]


def fault_if(condition: ArrayLike, fault: Fault) -> Code:
    return jnp.where(condition, jnp.int32(fault), jnp.int32(Fault.NONE))


def first_of(*codes: Code | int) -> Code:
    """The first of these that is a fault."""
    result = jnp.int32(codes[-1])
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, jnp.int32(code), result)
    return result
