"""The kernel that smooths each step with a fixed number of later measurements."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from kfjax._inference.sequential import Filtered, Smoother
from kfjax._inference.track import Frame, Track
from kfjax._methods.iterated import IteratedSmoother
from kfjax._methods.method import Belief, Method
from kfjax._methods.parallel import Parallel
from kfjax._model.choices import find


@dataclasses.dataclass(frozen=True)
class FixedLag(Smoother):
    """Keeps what `Smoother` does, for each state given the measurements up to `lag` steps later.

    One smoother step from the estimate of step t + 1 at a lag of k gives that of step t at a lag of
    k + 1. So `lag` sweeps over the filtered beliefs do it, for any method that has a smoother.
    """

    lag: int

    @property
    def reads_the_filter(self) -> bool:
        return True

    def sweep(self, track: Track, backward: Callable[..., Any], start: Any, rows: Filtered) -> Any:
        def body(carry: Any, frame: Frame, row: tuple[Filtered, Belief]) -> Any:
            # At a lag of zero, every step is as the last: it keeps its filtered belief.
            frame = frame._replace(moves=frame.moves & (self.lag > 0))
            (smoothed, broken_at), details = backward(carry, frame, row[0])
            return (row[1], broken_at), (smoothed, details)

        def deepen(beliefs: Belief, _: None) -> tuple[Belief, None]:
            return track.scan(body, start, (rows, beliefs), reverse=True)[1][0], None

        beliefs = rows.for_smoothing()
        if self.lag > 1:
            beliefs = lax.scan(deepen, beliefs, length=self.lag - 1)[0]
        carry, (_, details) = track.scan(body, start, (rows, beliefs), reverse=True)
        return carry, details


def fixed_lag(method: Method, keep: tuple[str, ...], lag: Any, longest: int) -> Smoother:
    """The smoother for `smooth(..., lag=lag)`, on tracks of at most this many steps."""
    if isinstance(lag, bool) or not isinstance(lag, int | np.integer) or lag < 0:
        raise ValueError(
            f"lag is a whole number of steps, 0 or more, but is {lag!r}. Under jit it is static."
        )
    for kind in (IteratedSmoother, Parallel):
        if find(kind, method):
            raise ValueError(f"{kind.__name__} works on whole tracks, so it cannot take a lag.")
    if lag == 0 and "lag_cov" in keep:
        raise ValueError("'lag_cov' needs the next step's measurement, so a lag of at least 1.")
    return Smoother(keep) if lag >= longest - 1 else FixedLag(keep, int(lag))
