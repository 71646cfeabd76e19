"""Standard errors, intervals and correlations, from the observed information."""

import dataclasses
from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float

from kfjax._learning.bijections import Interval
from kfjax._learning.curvature import Arrow, Differences, spectrum
from kfjax._learning.metric import slope
from kfjax._learning.objective import Objective, Point
from kfjax._learning.space import Parameter, Params, Vector
from kfjax._learning.tables import entries
from kfjax._learning.verdict import FLAT, Ending, Status, running_away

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
    """The inverse of the information [[A, C'], [C, D]], without ever forming it.

    With K = D^-1 C, the shared coordinates have the covariance S = (A - C' K)^-1. One track's own
    have D^-1 + K S K', and -K S with the shared ones. A coordinate at its boundary is held fixed,
    and a direction that the data does not constrain is left out of each inverse.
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
        settled &= ~np.isin(ending.status, (Status.PLATEAU, Status.UNBOUNDED))
        self.settled, bounded = objective.spread(settled), space.domain.bounds > 0
        self.boundary, self._scale, (A, C, D), noise = _information(objective, point, self.settled)

        shared_noise, own_noise = noise
        self._own, own_null = _pseudo_inverse(D, own_noise)
        self._gain = self._own @ C
        schur = A - np.einsum("tos,tor->sr", C, self._gain)
        self._shared, null = _pseudo_inverse(schur, shared_noise)
        own_null = np.diagonal(own_null + self._through(null), 0, 1, 2)
        loading = np.concatenate([np.diagonal(null), own_null.ravel()])
        self._own_total = self._own + self._through(self._shared)
        variance = self._scale**2 * Arrow(self._shared, C, self._own_total).diagonal()
        self.std = np.sqrt(variance)
        vague = (loading > 1e-4) | (self._scale == 0) | (bounded & (variance > 1 / FLAT))
        self.unidentified = self.settled & vague & ~self.boundary

    def _through(self, shared: np.ndarray) -> np.ndarray:
        return self._gain @ shared @ np.swapaxes(self._gain, 1, 2)

    def touched(self, chosen: Bool[np.ndarray, " size"]) -> Params:
        """For each parameter, the entries that depend on any of the chosen coordinates."""
        z, flags, parameters = *map(self.space.unpack, (self.x, chosen)), self.space.parameters
        return {p.name: p.bijection.touched(z[p.name], flags[p.name]) for p in parameters}

    def _masked(self, values: Params) -> Params:
        unusable = self.touched(self.boundary | self.unidentified | ~self.settled)
        return {name: np.where(unusable[name], np.nan, x)[()] for name, x in values.items()}

    def stderr(self) -> Params:
        """By the delta method."""
        space, errors = self.space, {}
        z, std = space.unpack(self.x), space.unpack(self.std)
        index, scale = space.unpack(np.arange(len(self.x))), space.unpack(self._scale)
        for p in space.parameters:
            if isinstance(p.bijection, Interval):
                errors[p.name] = p.bijection.pull(z[p.name], std[p.name])
                continue
            at = (index[p.name] - space.shared) % space.own if p.own else index[p.name]
            rows, columns = at[..., :, None], at[..., None, :]
            if p.own:
                track = np.arange(space.tracks).reshape(-1, *[1] * at.ndim)
                block = self._own_total[track, rows, columns]
            else:
                block = self._shared[rows, columns]
            J = p.bijection.jacobian(z[p.name]).reshape(*p.shape[:-1], -1, p.shape[-1])
            J = J * scale[p.name][..., None, :]
            errors[p.name] = np.sqrt(abs((J @ block * J).sum(-1))).reshape(p.start.shape)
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
        space, covariance = self.space, self._shared
        chosen = np.arange(space.shared)
        if track is not None and space.own:
            track = range(space.tracks)[track]
            cross = -self._gain[track] @ self._shared
            covariance = np.block([[covariance, cross.T], [cross, self._own_total[track]]])
            chosen = np.append(chosen, space.shared + track * space.own + np.arange(space.own))
        elif space.shared == 0:
            raise ValueError("Every parameter is per track, so say which: correlation(track=0).")
        names, rows, errors = [], [], self.stderr()
        for p in space.parameters:
            if p.own and track is None:
                continue
            for name, index in entries(p, track if p.own else None):
                row = (self._derivative(p, index) * self._scale)[chosen]
                names.append(name)
                rows.append(row / errors[p.name][index])
        J = np.array(rows)
        return Correlation(tuple(names), np.clip(J @ covariance @ J.T, -1, 1))

    def _derivative(self, parameter: Parameter, index: tuple[int, ...]) -> Vector:
        gradients = {p.name: np.zeros(p.start.shape) for p in self.space.parameters}
        gradients[parameter.name][index] = 1
        return self.space.pull(self.x, gradients)


@np.errstate(all="ignore")
def _information(
    objective: Objective, point: Point, settled: np.ndarray
) -> tuple[np.ndarray, Vector, Arrow, tuple[np.ndarray, np.ndarray]]:
    """What is at a boundary, the rest's scales and scaled Hessian, and that Hessian's error."""
    space, differences = objective.space, Differences.starting_at(objective, point)
    bounded, gradient = space.domain.bounds > 0, abs(point.gradient)
    single = space.dtype == np.float32
    # A Hessian that is not symmetric shows a rough likelihood, which longer steps average over.
    for share in (0.1 if single else 0.01, 0.5):
        hessian = differences.hessian(point, share, central=True)
        diagonal = hessian.diagonal()
        # Towards a boundary the slope and the curvature fade together; at an optimum, only one.
        fading = bounded & (diagonal > 0) & (diagonal < np.minimum(FLAT, 10 * gradient))
        pinned = slope(objective, point) != point.gradient
        boundary = settled & (fading | pinned) | running_away(objective, point)
        scale = np.where(settled & ~boundary & (diagonal > 0), abs(diagonal) ** -0.5, 0)
        scaled = hessian.scaled(space, scale, (scale == 0).astype(float))
        shared, own = (
            abs(M - np.swapaxes(M, -1, -2)).max((-2, -1), initial=0) for M in scaled[::2]
        )
        if max(shared, np.median(own) if own.size else 0) < 0.01:
            break
    # Along a curved ridge, the slope that is left and the length of the step both mimic curvature.
    bend = np.minimum(scale / np.where(bounded, 1, abs(point.x) + scale + (scale == 0)), 1)
    error = (1e-4 if single else 1e-8) + 3 * gradient * scale * bend + (share * bend) ** 2
    shared_error, own_error = space.split(np.minimum(error, 0.01))
    own = own + own_error.max(1, initial=0)
    shared = shared + max(shared_error.max(initial=0), np.median(own) if own.size else 0)
    return boundary, scale, scaled, (np.asarray(shared), own)


def _pseudo_inverse(matrix: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse where the eigenvalues stand above the noise, and the projection on the rest."""
    parts = spectrum(matrix)
    null = parts.values <= noise[..., None]
    return parts.matrix(np.where(null, 0, 1 / parts.values)), parts.matrix(null.astype(float))
