"""What the tests show, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from kfjax._execution.data import name_track
from kfjax.diagnostics._consistency import Consistency
from kfjax.diagnostics._divergence import Divergence, typical_ratio
from kfjax.diagnostics._evidence import Evidence
from kfjax.diagnostics._rescaling import Rescaling

_NUMBERS = ("two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_MOST_NAMED = 3
_LACKING = "The model may lack a term, such as drag, another force or a sensor's offset."


def from_innovations(evidence: Evidence, names: Sequence[str]) -> Iterator[str]:
    """What can be said without the model."""
    size, white = evidence.nis, evidence.whiteness
    if evidence.overflagged:
        yield "Too many measurements were flagged to be outliers: Q or R is too small."
    if not size.ok and _heavy_tailed(size):
        yield _tails(size)
    elif not size.ok:
        # A filter that trusts its dynamics too much lags behind, and so repeats its errors.
        lags = np.nansum(white.autocorrelation[~white.passed, 0]) > 0
        culprit = "Q" if lags == (size.ratio > 1) else "R"
        blame = "" if white.ok else f" Their correlation points to {culprit}."
        yield f"The innovations' predicted variance is {_off(size.ratio)}.{blame}"
    yield from _uneven(evidence, names)
    if not white.ok:
        advice = "Q may be too large for R."
        if np.nansum(white.autocorrelation[~white.passed, 0]) > 0:
            advice = "Q may be too small for R, or the dynamics may lack a term."
        yield f"{_correlated(evidence, names)}. {advice if size.ok else ''}".strip()
    if not evidence.bias.ok:
        yield f"{_biased(evidence, names)}. {_LACKING}"


def from_rescaling(rescaling: Rescaling, after: Evidence, names: Sequence[str]) -> Iterator[str]:
    """What the best factors on Q and R are, and what is still wrong with them in place."""
    factors = {"Q": rescaling.Q, "R": rescaling.R}
    changes = [f"{name} looks {_off(factor)}" for name, factor in factors.items() if factor != 1]
    despite = ", even with Q and R at their best scale"
    if not after.bias.ok:
        yield f"{_biased(after, names)}{despite}. {_LACKING}"
    if not after.whiteness.ok:
        advice = " The dynamics may lack a term, or the noise may be coloured."
        yield f"{_correlated(after, names)}{despite}.{advice if after.bias.ok else ''}"
    if rescaling.either:
        yield f"Either {changes[0]}, or {changes[1]}; these data cannot tell which."
    elif changes:
        sound = after.bias.ok and after.whiteness.ok
        yield f"{'' if sound else 'As the model stands, '}{', and '.join(changes)}."
    if not after.nis.ok and _heavy_tailed(after.nis):
        yield _tails(after.nis)
    elif changes and not after.nis.ok:
        yield f"With that change, the predicted variance is still {_off(after.nis.ratio)}."
    yield from _uneven(after, names)


def of_divergences(lost: list[Divergence], ids: tuple | None, tracks: int | None) -> str:
    def when(entry: Divergence) -> str:
        return f"at step {entry.step}{', and later recovers' if entry.recovered else ''}"

    if tracks is None:
        return f"The filter diverges {when(lost[0])}."
    named = [f"{name_track(entry.track, ids)} {when(entry)}" for entry in lost[:_MOST_NAMED]]
    return (
        f"The filter diverges on {len(lost):,} of {counted(tracks, 'track')}: {_few(named, lost)}."
    )


def of_errors(nees: Consistency) -> str:
    return f"Against the true states, the estimates' covariance is {_off(nees.ratio)}."


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _few(named: list[str], every: Sequence[object]) -> str:
    more = len(every) - _MOST_NAMED
    return "; ".join(named[:_MOST_NAMED] + ([f"and {more:,} more"] if more > 0 else []))


def _off(factor: float) -> str:
    """How wrong something is that should be multiplied by this factor."""
    size, side = (factor, "small") if factor > 1 else (1 / max(factor, 1e-300), "large")
    if size > 1e6:
        return f"over a million times too {side}"
    if 1.9 <= size < 10.5 and abs(size / round(size) - 1) < 0.1:
        return f"about {_NUMBERS[round(size) - 2]} times too {side}"
    return f"about {float(f'{size:.2g}'):,g} times too {side}"


def _heavy_tailed(size: Consistency) -> bool:
    """Whether the NIS is large only because of a minority of steps."""
    here = size.dof > 0
    return size.ratio > 1 and typical_ratio(size.values[here], size.dof[here]) < size.ratio**0.3


def _tails(size: Consistency) -> str:
    return (
        f"A minority of large innovations makes the NIS {size.ratio:.3g} times its expectation: "
        "the noise has heavy tails, from outliers or manoeuvres, or differs between tracks."
    )


def _uneven(evidence: Evidence, names: Sequence[str]) -> Iterator[str]:
    """The components that are wrong in a way of their own."""
    common = 1 if evidence.nis.ok else evidence.nis.ratio
    odd = [
        f"{_off(test.ratio)} for {names[j]}"
        for j, test in evidence.components.items()
        if not test.allowed[0] * common <= test.ratio <= test.allowed[1] * common
    ]
    if odd:
        yield f"The noise is shared out wrongly. The predicted variance is {_few(odd, odd)}."


def _correlated(evidence: Evidence, names: Sequence[str]) -> str:
    test = evidence.whiteness
    strength = np.nan_to_num(abs(test.autocorrelation / test.stderr)) * ~test.passed[:, None]
    j, lag = divmod(int(strength.argmax()), strength.shape[1])
    where = f" in {names[j]}" if len(names) > 1 else ""
    return (
        f"The innovations are correlated from step to step "
        f"({test.autocorrelation[j, lag]:+.2f} at lag {lag + 1}{where})"
    )


def _biased(evidence: Evidence, names: Sequence[str]) -> str:
    test = evidence.bias
    j = int(np.argmax(np.where(test.passed, 0, abs(test.mean))))
    size = f"{abs(test.mean[j]):,.{2 if abs(test.mean[j]) < 10 else 0}f}"
    return (
        f"The innovations are biased: {names[j]} runs {size} standard deviations "
        f"{'above' if test.mean[j] > 0 else 'below'} its prediction"
    )
