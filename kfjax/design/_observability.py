"""Which combinations of the states the measurements can ever tell."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from kfjax._model.arrays import is_traced
from kfjax.design import _arguments as arguments


class Observability(NamedTuple):
    """What `observability` finds.

    Attributes:
        observable: Whether the measurements determine every state.
        rank: How many independent combinations of the states they determine.
        matrix: [H; H F; ...; H F^(n-1)].
        unobservable: Columns of length one that span the directions which never show.
        unobservable_modes: The eigenvalues of F in those directions. A steady state needs them
            all to be stable.
    """

    observable: bool
    rank: int
    matrix: Float[np.ndarray, "n*m n"]
    unobservable: Float[np.ndarray, "n n-rank"]
    unobservable_modes: Complex[np.ndarray, " n-rank"]


def observability(F: Any, H: Any, *, tolerance: float | None = None) -> Observability:
    """Whether the state can be told from the measurements, in discrete or in continuous time.

    The rank comes from an orthogonal staircase in the system's own units. The rank of the
    observability matrix itself would be lost to rounding with a short step or many states.

    Args:
        F: The transition or dynamics matrix, `(n, n)`.
        H: The measurement matrix, `(m, n)`.
        tolerance: A coupling weaker than this, relative to F, counts as none. The default is 100 n
            roundings of the arguments' precision.
    """
    if is_traced((F, H)):
        raise ValueError("observability needs concrete F and H; call it outside jit and grad.")
    F, H = arguments.system(F, H)
    n = len(F)
    if tolerance is None:
        tolerance = 100 * n * float(max(np.finfo(F.dtype).eps, np.finfo(H.dtype).eps))
    arguments.require(0 <= tolerance < 1, "tolerance must be at least 0 and below 1.")
    F, H = np.asarray(F, np.float64), np.asarray(H, np.float64)

    A, rows, units = _balanced(F, H, tolerance)
    hidden = np.eye(n)
    while len(rows) and hidden.size:
        _, strengths, directions = np.linalg.svd(rows @ hidden)
        seen = np.sum(strengths > tolerance)
        rows, hidden = directions[:seen] @ hidden.T @ A, hidden @ directions[seen:].T

    modes = np.linalg.eigvals(hidden.T @ (F / units[:, None] * units[None, :]) @ hidden)
    hidden = units[:, None] * hidden
    blocks = [H]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(n - 1):
            blocks.append(blocks[-1] @ F)
    rank = n - hidden.shape[1]
    basis = hidden / np.linalg.norm(hidden, axis=0)
    return Observability(rank == n, rank, np.vstack(blocks), basis, modes)


def _balanced(
    F: np.ndarray, H: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F and H in units where each state's strongest path to a measurement has strength one."""
    n, m = len(F), len(H)
    F = F / (np.abs(np.linalg.eigvals(np.abs(F))).max() or 1.0)
    # Couplings this weak both ways are rounding, such as sin(pi), which units must not magnify.
    weak = (F != 0) & (np.abs(F) <= tolerance)
    F = np.where(weak & weak.T, 0.0, F)

    # The measurements' units come from bringing all couplings as near to one as can be, in logs.
    couplings = np.abs(np.vstack([F, H]))
    target, source = np.nonzero(couplings)
    incidence = np.eye(n + m)[target] - np.eye(n + m)[source]
    logs = np.linalg.lstsq(incidence, np.log(couplings[target, source]), rcond=None)[0]
    H = H / np.exp(logs[n:, None])

    strength = np.abs(H).max(axis=0)
    for _ in range(n):
        strength = np.maximum(strength, (strength[:, None] * np.abs(F)).max(axis=0))
    reaches = strength > 0
    units = 1 / np.where(reaches, strength, 1.0)
    # A state with no path at all is hidden exactly, and its arbitrary unit must not matter.
    A = np.where(reaches[:, None], F / units[:, None] * units[None, :], 0.0)
    H = H * units[None, :]
    H = H[H.any(axis=1)]
    return A, H / np.abs(H).max(axis=1, keepdims=True), units
