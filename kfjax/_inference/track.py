"""One track of a model and its data, and the loop over its steps."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._inference.patterns import Pattern, impose
from kfjax._methods.method import Belief, Details, Method
from kfjax._model.faults import Code, first_of
from kfjax._model.functions import Instant
from kfjax._model.model import Step
from kfjax._model.places import Place, places
from kfjax._model.usage import is_integrated
from kfjax._model.values import resolve
from kfjax._numerics.loops import recomputed
from kfjax._numerics.records import record

Carry = TypeVar("Carry")

# A longer loop is cut into pieces. Its gradient then keeps one state for each piece, and one for
# each step of a single piece, so its memory grows as the square root of the length.
_LONG = 4096


class Frame(NamedTuple):
    """One step of one track."""

    method: Method
    step: Step
    index: Int[Array, ""]
    real: Bool[Array, ""] | bool  # false in the padding after the track's end
    moves: Bool[Array, ""]  # whether a real step follows
    extra: Any
    # The components of y that cannot be predicted, since the sensor's values or inputs are missing.
    unknown: Bool[Array, " m"] | None = None

    def without_unknown(self, details: Details) -> Details:
        """An update's details, with NaN for a prediction of y that rests on a stand-in."""
        if self.unknown is None:
            return details
        masks = {
            "measurement_mean": self.unknown,
            "measurement_cov": self.unknown[:, None] | self.unknown[None, :],
        }
        named = masks.keys() & details.keys()
        return details | {name: jnp.where(masks[name], jnp.nan, details[name]) for name in named}


class Tally(NamedTuple):
    """A track's log-likelihood so far, and its first fault."""

    log_likelihood: Float[Array, ""]
    rounding: Float[Array, ""]  # what the sum has lost, which in float32 would grow with the length
    fault: Code
    sound_steps: Int[Array, ""]

    @staticmethod
    def start(dtype: Any, fault: Code | int = 0) -> "Tally":
        zero = jnp.zeros((), dtype)
        return Tally(zero, zero, jnp.int32(fault), jnp.int32(0))

    def add(self, log_likelihood: Float[Array, ""], fault: Code, steps: int = 1) -> "Tally":
        term = log_likelihood + self.rounding
        total, rounding = self.log_likelihood + term, self.rounding
        if total.dtype != jnp.float64:
            rounding = lax.stop_gradient(term - (total - self.log_likelihood))
        fault = first_of(self.fault, fault)
        return Tally(total, rounding, fault, self.sound_steps + jnp.int32(fault == 0) * steps)

    def outcome(self, fields: Details) -> "Outcome":
        ok = self.fault == 0
        total = jnp.where(ok, self.log_likelihood, jnp.nan)
        return Outcome(total, self.fault, jnp.where(ok, -1, self.sound_steps), fields)


def abandoned_if_failed(belief: Belief, tally: Tally, step: Step) -> Belief:
    """NaN once a track has failed, if the dynamics are integrated, for an integrator skips NaN.

    Otherwise a track that is stuck would take `max_substeps` in every later gap.
    """
    if not is_integrated(step.model.dynamics):
        return belief

    def abandoned(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        # A product, because the compiler then still knows which entries are zero.
        return x * jnp.where(tally.fault == 0, 1, jnp.nan).astype(x.dtype)

    return jax.tree.map(abandoned, belief)


class Outcome(NamedTuple):
    """What a function of one track gives. Each of the `fields` has a leading axis of steps."""

    log_likelihood: Float[Array, ""]
    fault: Code
    failed_step: Int[Array, ""]
    fields: Details
    final: Any = None  # anything else, with no axis of steps


# It is traced once, and so must be hashable.
TrackFunction = Callable[["Track"], Outcome]


@record
class Readings:
    """The data of a run. Markers say which arrays differ between tracks, and between steps."""

    y: Any
    seen: Any  # given if all the tracks have the same gaps, or none
    t: Any
    dt: Any
    u: Any
    length: Any  # given if a track may end before the last step
    uses: Any = None  # given if the inputs or the model may hold NaN that is never used


def cast(leaves: Sequence[Any], where: tuple[Place, ...], dtype: Any) -> list[Any]:
    """The leaves in the working type. Whole numbers stay so where they may be indices."""
    return [
        x.astype(dtype)
        if jnp.issubdtype(x.dtype, jnp.floating) or place.kind not in (None, "params")
        else x
        for x, place in zip(leaves, where, strict=True)
    ]


@dataclasses.dataclass(frozen=True)
class Track:
    """The leaves of `(model, method, extra, readings)` for one track, and how they fit together.

    For a native kernel, the number of `steps` is a symbol.
    """

    leaves: Sequence[Any]
    structure: Any
    patterns: tuple[Pattern | None, ...]
    steps: int

    def frame(self, index: int | Int[Array, ""]) -> Frame:
        """The step with this index."""
        return self._frame(jnp.int32(index), [leaf[index] for leaf in self._series()], False)

    def scan(
        self,
        body: Callable[[Carry, Frame, Any], tuple[Carry, Any]],
        carry: Carry,
        xs: Any = None,
        *,
        reverse: bool = False,
    ) -> tuple[Carry, Any]:
        """`lax.scan` of `body(carry, frame, x)` over the steps."""
        rows = jnp.arange(self.steps, dtype=jnp.int32), self._series(), xs
        return lax.scan(self._stepper(body, False), carry, rows, reverse=reverse)

    def fold(self, body: Callable[[Carry, Frame], Carry], carry: Carry) -> Carry:
        """A forward `scan` with no outputs, whose gradient needs little memory however long."""

        def silent(carry: Carry, frame: Frame, _: None) -> tuple[Carry, None]:
            return body(carry, frame), None

        if self._is_symbolic or self.steps <= _LONG:
            return self.scan(silent, carry)[0]
        size = math.isqrt(self.steps)
        count = -(-self.steps // size)

        def cut(leaf: Array) -> Array:
            padding = jnp.broadcast_to(leaf[-1], (size * count - self.steps, *leaf.shape[1:]))
            return jnp.concatenate([leaf, padding]).reshape(count, size, *leaf.shape[1:])

        index = jnp.arange(size * count, dtype=jnp.int32).reshape(count, size)
        piece = recomputed(functools.partial(lax.scan, self._stepper(silent, True)))
        return lax.scan(piece, carry, (index, [*map(cut, self._series())], None))[0]

    @property
    def _is_symbolic(self) -> bool:
        """Whether it is traced for the compiler, whose reverse mode bounds its own memory."""
        return jax.export.is_symbolic_dim(self.steps)

    def _series(self) -> list[Array]:
        pairs = zip(self.leaves, places(self.structure), strict=True)
        return [leaf for leaf, place in pairs if place.per_step]

    def _stepper(self, body: Callable[..., Any], padded: bool) -> Callable[[Any, Any], Any]:
        def step(carry: Any, row: Any) -> Any:
            index, leaves, x = row
            new, out = body(carry, self._frame(index, leaves, padded), x)
            return jax.tree.map(
                lambda a, old: jnp.asarray(a, jnp.result_type(old)), new, carry
            ), out

        # That is faster than storing a whole step, as well as smaller.
        return step if self._is_symbolic else recomputed(step)

    def _frame(self, index: Int[Array, ""], rows: list[Array], padded: bool) -> Frame:
        rest, pairs = iter(rows), zip(self.leaves, places(self.structure), strict=True)
        leaves = [next(rest) if place.per_step else leaf for leaf, place in pairs]
        model, method, extra, readings = self._parts(leaves)
        length = self.steps if readings.length is None else readings.length
        real = index < length if padded or readings.length is not None else True
        seen = readings.y == readings.y if readings.seen is None else readings.seen
        seen = jnp.broadcast_to(seen, readings.y.shape) & real
        moves, u, unknown = index < length - 1, readings.u, None
        if readings.uses is not None:
            leaves, u, unknown = readings.uses.filled(leaves, u, seen, moves | (index == 0))
            model = self._parts(leaves)[0]
        dtype = readings.y.dtype
        t = index.astype(dtype) if readings.t is None else readings.t
        timed = readings.dt is not None
        now = Instant(t, readings.dt if timed else jnp.ones((), dtype), u, timed)
        step = Step(model, now, readings.y, seen)
        return Frame(method, step, index, real, moves, extra, unknown)

    def _parts(self, leaves: list[Array]) -> Any:
        return resolve(jax.tree.unflatten(self.structure, impose(self.patterns, leaves)))
