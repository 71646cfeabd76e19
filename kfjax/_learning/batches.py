"""Minibatches of tracks, which all have one shape, so that one compilation serves them all."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from kfjax._execution.groups import Group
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
        rng, groups = np.random.default_rng([self.seed, number]), self.problem.groups
        hands = []
        for group in groups:
            real = self.tracks if group.members is None else len(np.unique(group.members))
            # Spare places repeat a track, with no weight.
            places = np.arange(-(-real // self.count) * self.count).reshape(-1, self.count).T
            hands.append(zip(rng.permutation(real)[places % real], places < real, strict=True))
        for hand in zip(*hands, strict=True):
            chosen = tuple(_take(g, rows) for g, (rows, _) in zip(groups, hand, strict=True))
            tracks = np.concatenate([np.asarray(group.members) for group in chosen])
            order = np.arange(len(tracks), dtype=np.int32)
            weights = np.concatenate([real for _, real in hand]).astype(float)
            yield Part(
                dataclasses.replace(self.problem, groups=chosen, order=order), tracks, weights
            )


def _take(group: Group, rows: np.ndarray) -> Group:
    leaves = [np.asarray(x)[rows] if place.per_track else x for place, x in placed(group)]
    members = rows if group.members is None else group.members[rows]
    taken = jax.tree.unflatten(jax.tree.structure(group), leaves)
    return dataclasses.replace(taken, members=members.astype(np.int32))
