"""Standard errors, intervals and correlations, from the observed information."""

import dataclasses
from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.bijections import Interval
from kfjax._learning.information import information
from kfjax._learning.objective import Objective
from kfjax._learning.space import Parameter, Params, Vector
from kfjax._learning.tables import entries
from kfjax._learning.verdict import Ending, Status

# The information has a dense block of this many rows at most.
MOST_COORDINATES = 2048


@dataclasses.dataclass(frozen=True)
class Correlation:
    """The correlations between estimates. `correlation[a, b]` looks one up by their names."""

    names: tuple[str, ...]
    matrix: Float[np.ndarray, "names names"]

    def __getitem__(self, pair: tuple[str, str]) -> float:
        if unknown := [name for name in pair if name not in self.names]:
            raise KeyError(f"{unknown[0]!r} is none of {', '.join(self.names)}.")
        return float(self.matrix[self.names.index(pair[0]), self.names.index(pair[1])])

    def __repr__(self) -> str:
        width = max(map(len, self.names), default=0)
        return "\n".join(
            name.ljust(width) + "".join(f"{x:7.2f}" for x in self.matrix[i, : i + 1])
            for i, name in enumerate(self.names)
        )


class Uncertainty:
    """The covariance of the estimates, as B B' for a basis B that whitens the information.

    A coordinate at its boundary is held fixed. A direction that the data does not constrain is left
    out, and whatever it moves has no standard error.
    """

    @np.errstate(all="ignore")
    def __init__(self, objective: Objective, ending: Ending) -> None:
        self.space, point = objective.space, ending.point
        space, self.x = self.space, point.x
        if space.shared + space.own > MOST_COORDINATES:
            raise ValueError(
                f"Standard errors need a dense matrix with a row for each of {space.shared} shared "
                f"and {space.own} per-track numbers; the most is {MOST_COORDINATES}. Fix the "
                "values whose errors you do not need, and fit the others again."
            )
        # Curvature away from an optimum says nothing about the error.
        settled = (ending.status == Status.CONVERGED) | (ending.distance < 1)
        settled &= ~np.isin(ending.status, (Status.PLATEAU, Status.UNBOUNDED, Status.UNRESOLVED))
        found = information(objective, point, objective.spread(settled))
        self.boundary, self.unidentified = found.boundary, found.unidentified
        self._unusable, self._basis = ~found.known, found.basis
        self.std = np.sqrt(found.basis.squared().apply(np.ones(len(self.x))))

    def touched(self, chosen: Bool[np.ndarray, " size"]) -> Params:
        """For each parameter, the entries that depend on any of the chosen coordinates."""
        z, flags, parameters = *map(self.space.unpack, (self.x, chosen)), self.space.parameters
        return {p.name: p.bijection.touched(z[p.name], flags[p.name]) for p in parameters}

    def _masked(self, values: Params) -> Params:
        unusable = self.touched(self._unusable)
        return {name: np.where(unusable[name], np.nan, x)[()] for name, x in values.items()}

    def stderr(self) -> Params:
        """By the delta method."""
        space, errors = self.space, {}
        z, std = space.unpack(self.x), space.unpack(self.std)
        index, (shared, coupling, own) = space.unpack(np.arange(len(self.x))), self._basis
        for p in space.parameters:
            if isinstance(p.bijection, Interval):
                errors[p.name] = p.bijection.pull(z[p.name], std[p.name])
                continue
            at = (index[p.name] - space.shared) % space.own if p.own else index[p.name]
            if p.own:
                track = np.arange(space.tracks).reshape(-1, *[1] * (at.ndim - 1))
                rows = np.concatenate([coupling[track, at], own[track, at]], -1)
            else:
                rows = shared[at]
            J = p.bijection.jacobian(z[p.name]).reshape(*p.shape[:-1], -1, p.shape[-1])
            errors[p.name] = np.linalg.norm(J @ rows, axis=-1).reshape(p.start.shape)
        return self._masked(errors)

    @np.errstate(all="ignore")
    def interval(self, level: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Symmetric in a logarithm or a logit, so that it stays inside the parameter's range."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level}.")
        k, z = NormalDist().inv_cdf((1 + level) / 2), self.space.unpack(self.x)
        errors, intervals = self.stderr(), {}
        for p in self.space.parameters:
            low, high = (p.bijection.shifted(z[p.name], s * errors[p.name]) for s in (-k, k))
            intervals[p.name] = low[()], high[()]
        return intervals

    @np.errstate(all="ignore")
    def correlation(self, track: int | None) -> Correlation:
        """Between the shared entries, and those of one track if it is given."""
        space = self.space
        chosen = np.arange(space.shared)
        if track is not None and space.own:
            track = range(space.tracks)[track]
            chosen = np.append(chosen, space.shared + track * space.own + np.arange(space.own))
        elif space.shared == 0:
            raise ValueError("Every parameter is per track, so say which: correlation(track=0).")
        names, rows, errors = [], [], self.stderr()
        for p in space.parameters:
            if p.own and track is None:
                continue
            for name, index in entries(p, track if p.own else None):
                row = self._basis.project(self._derivative(p, index))[chosen]
                names.append(name)
                rows.append(row / errors[p.name][index])
        J = np.array(rows)
        return Correlation(tuple(names), np.clip(J @ J.T, -1, 1))

    def _derivative(self, parameter: Parameter, index: tuple[int, ...]) -> Vector:
        gradients = {p.name: np.zeros(p.start.shape) for p in self.space.parameters}
        gradients[parameter.name][index] = 1
        return self.space.pull(self.x, gradients)
