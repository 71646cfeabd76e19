"""Minibatches of tracks, which all have one shape, so that one compilation serves them all."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from kfjax._execution.layout import Bucket, Layout
from kfjax._execution.problem import Problem
from kfjax._learning.objective import Part, Parts
from kfjax._model.places import placed


class Batches:
    """Deals the tracks into batches of about `size`, each with its share of every length."""

    def __init__(self, problem: Problem, tracks: int, size: int, seed: int) -> None:
        self.problem, self.tracks, self.seed = problem, tracks, seed
        self.count = -(-tracks // size)
        self.whole = Parts(list(self._deal(0)), tracks)

    def epoch(self, number: int) -> Iterator[Parts]:
        """Every track once, weighted so that each batch estimates the sum over all of them."""
        for part in self._deal(number + 1):
            yield Parts([part._replace(weights=part.weights * self.count)], self.tracks)

    def first(self) -> Parts:
        """One batch, as a data set of its own."""
        return Parts([next(iter(self.whole.parts))], self.tracks)

    def _deal(self, number: int) -> Iterator[Part]:
        rng, layout = np.random.default_rng([self.seed, number]), self.problem.layout
        buckets = layout.sizes.buckets or (Bucket(self.tracks, layout.sizes.batch.longest),)
        order = np.arange(self.tracks) if layout.order is None else layout.order
        ends = np.cumsum([bucket.tracks for bucket in buckets])
        hands, weights, steps = [], [], []
        # From the shortest tracks to the longest. Spare places repeat a track, with no weight.
        for (real, length), end in reversed(list(zip(buckets, ends, strict=True))):
            places = np.arange(-(-real // self.count) * self.count).reshape(-1, self.count).T
            hands.append(rng.permutation(np.sort(order[end - real : end]))[places % real])
            weights.append(places < real)
            steps += [min(length, layout.sizes.batch.longest)] * places.shape[1]
        for members, real in zip(np.hstack(hands), np.hstack(weights), strict=True):
            yield Part(_subset(self.problem, members, np.array(steps)), members, real.astype(float))


def _subset(problem: Problem, members: np.ndarray, steps: np.ndarray) -> Problem:
    """These tracks, each padded with its last row to this many steps."""
    whole, layout = problem.layout, Layout.of(steps)
    rows: Any = members
    if whole.starts is not None and whole.lengths is not None:
        track, step = layout.rows() if layout.sizes.ragged else np.ogrid[: len(members), : steps[0]]
        rows = whole.starts[members[track]] + np.minimum(step, whole.lengths[members[track]] - 1)
    leaves = []
    for place, x in placed(problem.readings):
        leaves.append(np.asarray(x)[rows if place.per_step else members] if place.per_track else x)
    readings = jax.tree.unflatten(jax.tree.structure(problem.readings), leaves)
    return dataclasses.replace(problem, readings=readings, layout=layout, members=members)
