"""The filter for one chunk of a series, which carries on from the chunk before."""

import dataclasses
from typing import Any

from kfjax._inference.sequential import Carry, advance, begin, choose
from kfjax._inference.track import Frame, Outcome, Tally, Track
from kfjax._methods.method import Belief, Details


@dataclasses.dataclass(frozen=True)
class ChunkFilter:
    """A filter that gives its last belief. If `resumes`, its first row is that of the last run."""

    keep: tuple[str, ...]
    resumes: bool

    def __call__(self, track: Track) -> Outcome:
        def forward(carry: tuple[Carry, Belief], frame: Frame, _: None) -> tuple[Any, Details]:
            following, filtered, details = advance(carry[0], frame, self.keep)
            details |= frame.method.describe(filtered, frame.step)
            return (following, filtered), choose(details, self.keep)

        start = begin(track)
        if self.resumes:
            belief, fault = track.frame(0).extra
            start = belief, Tally.start(start[1].log_likelihood.dtype, fault)
        ((_, tally), belief), rows = track.scan(forward, (start, start[0]))
        tally = tally._replace(sound_steps=(tally.sound_steps - self.resumes).clip(0))
        return tally.outcome(rows)._replace(final=(belief, tally.fault))
