"""Fixed-lag smoothing: each state given a fixed number of later measurements."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax

from kfjax._inference.sequential import Filtered, Smoother
from kfjax._inference.track import Frame, Track
from kfjax._methods.method import Belief


@dataclasses.dataclass(frozen=True)
class FixedLagSmoother(Smoother):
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
