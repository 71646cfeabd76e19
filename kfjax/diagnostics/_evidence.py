"""Every test on one run's innovations."""

import dataclasses

import numpy as np

from kfjax.diagnostics._consistency import Consistency, nis
from kfjax.diagnostics._divergence import Divergence, divergence
from kfjax.diagnostics._innovations import Innovations, tail_of
from kfjax.diagnostics._serial import Bias, Whiteness, bias, whiteness

_TESTS = 5  # NIS, NIS by component, whiteness, bias and NEES
_MOST_FLAGGED = 0.25  # of the measurements, besides those that the gate rejects by chance
_FEW_FLAGGED = 5  # are allowed in a short run too, unless they are the majority


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The tests, which leave out the `stray` tracks: those that were lost, if they are few."""

    innovations: Innovations
    divergences: list[Divergence]
    stray: list[int]
    nis: Consistency
    components: dict[int, Consistency]  # only those that fail
    whiteness: Whiteness
    bias: Bias

    @property
    def widespread(self) -> bool:
        """Whether most of the tracks were lost."""
        return len(self.divergences) > len(self.stray)

    @property
    def overflagged(self) -> bool:
        """Whether more measurements were flagged than can be called outliers."""
        found = self.innovations
        measured = np.count_nonzero(found.dof)
        by_chance = (found.gate_tail or 0.0) * measured
        allowed = max(_MOST_FLAGGED * measured, min(_FEW_FLAGGED, measured / 2))
        return bool(found.left_out - by_chance > allowed)

    @property
    def ok(self) -> bool:
        """Whether nothing is wrong with the tracks in general."""
        tests = self.nis.ok and self.whiteness.ok and self.bias.ok
        return tests and not (self.components or self.widespread or self.overflagged)


def share_of(level: float, tests: int = _TESTS) -> float:
    """The level for each of several tests, so that all pass with a probability of `level`."""
    return 1 - tail_of(level) / tests


def gather(found: Innovations, level: float) -> Evidence:
    lost, level, m = divergence(found), share_of(level), found.whitened.shape[1]
    tracks = np.count_nonzero(np.bincount(found.track, found.dof))
    stray = [entry.track for entry in lost] if 2 * len(lost) <= tracks else []
    found = found.without(np.isin(found.track, stray))
    each = ((j, nis(found, component=j, level=share_of(level, m))) for j in range(m) if m > 1)
    return Evidence(
        found,
        lost,
        stray,
        nis(found, level=level),
        {j: test for j, test in each if not test.ok},
        whiteness(found, level=level),
        bias(found, level=level),
    )
