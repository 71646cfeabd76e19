"""Ragged tracks joined end to end into chains of one length, which need next to no padding.

A failed track's NaN would reach the derivatives of the others in its chain. So chains are used only
outside JAX's transformations, and otherwise the tracks are padded in `groups`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._config import is_eager
from kfjax._execution.data import Data
from kfjax._execution.groups import NEGLIGIBLE, Arrangement, Group, Padding, by_lengths, rounded_up
from kfjax._execution.system import System
from kfjax._inference.sequential import before
from kfjax._inference.track import Carry, Frame, Track
from kfjax._methods.gaussian_sum import GaussianSum
from kfjax._methods.iterated import IteratedSmoother
from kfjax._methods.parallel import Parallel
from kfjax._model.arrays import AnyArray
from kfjax._model.choices import find
from kfjax._model.places import Place, places
from kfjax._model.priors import SolvedPrior
from kfjax._model.values import resolve
from kfjax._numerics.loops import select, when

_FEWEST = 8  # chains; fewer would not fill a CPU's vector lanes
_SHORTEST = 448  # rows of a chain or a table; the back end would take a shorter one apart
_WORTHWHILE = 0.8  # of the steps that the tracks would have if all were padded to the longest


@dataclasses.dataclass(frozen=True)
class Chain(Track):
    """Several tracks that a kernel takes for one. A value of each track's own is a table of them.

    For each track, a forward loop starts again from `begin`, and a backward one from its first
    carry. A final carry has a row for each step, and a track's own is that of its last.
    """

    def scan(
        self, body: Callable[..., Any], carry: Any, xs: Any = None, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        def afresh(held: Any, frame: Frame, row: tuple[Array, Any]) -> tuple[Any, Any]:
            if reverse:
                held = select(frame.moves, held, carry)
            else:  # the frame is made again, so that the prior is looked up only when it is needed
                held = when(frame.index == 0, lambda _: before(self.frame(row[0])), held)
            held, out = body(held, frame, row[1])
            return held, (held, out)

        def from_first_step(held: Any, frame: Frame, row: Any) -> tuple[Any, Any]:
            held = select(frame.index == 0, row, held)
            return held, held

        rows = jnp.arange(self.steps, dtype=jnp.int32), xs
        _, (carries, outs) = super().scan(afresh, carry, rows, reverse=reverse)
        return super().scan(from_first_step, carry, carries)[1] if reverse else carries, outs

    def fold(self, body: Callable[[Carry, Frame], Carry], carry: Carry) -> Carry:
        return self.scan(lambda carry, frame, _: (body(carry, frame), None), carry)[0]

    def _parts(self, leaves: list[Array]) -> Any:
        member = resolve(jax.tree.unflatten(self.structure, leaves)[-1]).members
        pairs = zip(leaves, places(self.structure), strict=True)
        return super()._parts([x[member] if is_table(place) else x for x, place in pairs])


def is_table(place: Place) -> bool:
    """Whether all chains share this leaf, and look up their tracks in it."""
    return place.per_track and not place.per_step


def for_chains(part: Group, place: Place, leaf: AnyArray) -> AnyArray:
    """A `PerTrack` value of the model, as these chains take it."""
    leaf = np.asarray(leaf)
    if is_table(place):  # of a round size, so that similar data has the same shape
        return leaf.take(np.arange(max(rounded_up(len(leaf)), _SHORTEST)), 0, mode="clip")
    return leaf[resolve(part.members), resolve(part.index)]


def chained(system: System, data: Data) -> Arrangement | None:
    """The tracks in chains, if that is possible and saves work."""
    if not (data.ragged and is_eager() and jax.default_backend() == "cpu"):
        return None
    if isinstance(system.method, GaussianSum | IteratedSmoother | Parallel):
        return None  # their kernels work on a track as a whole
    if find(SolvedPrior, system.model.prior):
        return None  # it would be solved for a whole block whenever any track begins
    # What follows from a track's own dynamics or sensor would be computed again at every step.
    fits = (
        place.per_track and (place.per_step or place.name.startswith("prior"))
        for place, _ in system.values
        if place.leading
    )
    return _arrange(data.lengths) if all(fits) else None


@by_lengths
def _arrange(lengths: np.ndarray) -> Arrangement | None:
    count = _rounded_down(lengths.sum() // max(lengths.max(), _SHORTEST))
    padded = len(lengths) * lengths.max()
    if count < _FEWEST or padded <= NEGLIGIBLE or lengths.sum() > _WORTHWHILE * padded:
        return None
    chain, first, loads = deal(lengths, count)
    steps = int(rounded_up(loads.max()))
    if count * steps > _WORTHWHILE * padded:
        return None
    # What is left of each chain takes the first step of some track, again and again.
    spans = np.concatenate([lengths, steps - loads])
    starts = np.concatenate([chain * steps + first, np.arange(count) * steps + loads])
    order = np.argsort(starts, kind="stable")

    def each_step(own: np.ndarray, spare: int) -> np.ndarray:
        values = np.concatenate([own, np.full(count, spare)]).astype(np.int32)
        return np.repeat(values[order], spans[order]).reshape(count, steps)

    members, length = each_step(np.arange(len(lengths)), 0), each_step(lengths, 1)
    index = np.maximum(np.arange(steps, dtype=np.int32) - each_step(first, steps), 0)
    rows = (np.cumsum(lengths) - lengths)[members] + index
    intervals = rows - ((index == length - 1) & (index > 0))
    padding = Padding(members, length, index, rows, intervals)
    return Arrangement([padding], chain.astype(np.int32), (first + lengths - 1).astype(np.int32))


def deal(lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each track's chain and its first step there, and the length of each chain.

    The longest track that is left always joins the shortest chain (Graham, 1969).
    """
    chain, first, loads = np.empty_like(lengths), np.empty_like(lengths), np.zeros(count, np.int64)
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        # Many are dealt at once: until a chain that has just been given one is the shortest again.
        shortest = np.argsort(loads, kind="stable")[: len(waiting)]
        grown = loads[shortest] + lengths[waiting[: len(shortest)]]
        dealt = np.count_nonzero(loads[shortest] <= np.minimum.accumulate(grown))
        tracks, takers, waiting = waiting[:dealt], shortest[:dealt], waiting[dealt:]
        chain[tracks], first[tracks], loads[takers] = takers, loads[takers], grown[:dealt]
    return chain, first, loads


def _rounded_down(n: int) -> int:
    """To one of 8, 16, 32, 64, 96, 128, 192, 256, ..., which blocks and devices divide evenly."""
    power = 1 << max(int(n).bit_length() - 1, 0)
    return power * 3 // 2 if n >= max(power * 3 // 2, 96) else power
