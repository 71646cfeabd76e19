"""Every test at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax._execution.data import read_data
from kfjax._execution.estimates import Estimates
from kfjax._execution.run import filter
from kfjax._learning.result import Fit
from kfjax._methods.method import Method
from kfjax._model.model import Model
from kfjax.diagnostics import _findings as words
from kfjax.diagnostics._consistency import nees
from kfjax.diagnostics._evidence import Evidence, gather, share_of
from kfjax.diagnostics._innovations import innovations_of
from kfjax.diagnostics._report import Report
from kfjax.diagnostics._rescaling import rescale


def check(
    model: Model | Fit | Estimates,
    y: Any = None,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method | None = None,
    truth: Any = None,
    names: Sequence[str] | None = None,
    level: float = 0.99,
) -> Report:
    """Test whether a model describes the data, and say in plain words what is wrong.

    Args:
        model: A model, or a fit, to run on `y`. If it fails, the factors on Q and R of greatest
            likelihood say which is to blame. Or estimates that kept "whitened": nothing is then
            run, and the innovations alone say what they can.
        y: As for `filter`, and so are `times`, `inputs` and `method`. A fit brings its own method.
        truth: The true states, if they are known, for the NEES.
        names: What to call the components of the measurement.
        level: The probability with which a right model passes.
    """
    if isinstance(model, Fit):
        model, method = model.model, model.method if method is None else method
    if isinstance(model, Estimates):
        if any(x is not None for x in (y, times, inputs, method)):
            raise ValueError(
                "Estimates are checked as they are, with no y, times, inputs or method."
            )
        estimates, angles = model, ()
    elif y is None:
        raise ValueError("check needs the measurements too: check(model, y).")
    else:
        estimates = filter(model, y, times=times, inputs=inputs, method=method, keep=["whitened"])
        angles = model.dynamics.angles
    evidence = gather(innovations_of(estimates), level)
    names = component_names(names, evidence.innovations.whitened.shape[1])
    sound = np.asarray(estimates.fault).reshape(-1) == 0
    findings = [] if sound.all() else [estimates.explain().replace("\n", " ")]
    sound[evidence.stray] = False

    general, lost, factors = [], evidence.divergences, {}
    if not evidence.ok and isinstance(model, Model):
        rescaling = rescale(model, method, read_data(y, times, inputs), sound)
        if rescaling is not None:
            after = gather(rescaling.innovations, level)
            general = list(words.from_rescaling(rescaling, after, names))
            factors = {k: x for k, x in (("Q", rescaling.Q), ("R", rescaling.R)) if x != 1}
            explained_by_noise = bool(factors) and evidence.widespread and not after.widespread
            if explained_by_noise:
                lost = after.divergences
    if lost:
        tracks = len(sound) if estimates.fault.ndim else None
        findings.append(words.of_divergences(lost, estimates.ids, tracks))
    findings += general or words.from_innovations(evidence, names)
    errors = None
    if truth is not None:
        errors = nees(estimates, truth, angles=angles, level=share_of(level))
        findings += [] if errors.ok else [words.of_errors(errors)]
    if not findings and not evidence.nis.dof.any():
        findings.append("Nothing could be tested: no measurement had a prediction to compare with.")
    tests = evidence.nis, evidence.whiteness, evidence.bias, errors
    return Report(tuple(findings), *tests, lost, factors, _scope(evidence, sound, names))


def component_names(names: Sequence[str] | None, m: int) -> Sequence[str]:
    if names is None:
        return [f"y[{j}]" for j in range(m)] if m > 1 else ["y"]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != m:
        raise ValueError(f"names has {len(names)} entries, but y has {m} component(s).")
    return names


def _scope(evidence: Evidence, sound: np.ndarray, names: Sequence[str]) -> str:
    found = evidence.innovations
    text = f"Tested on {words.counted(found.counted.sum(), 'step')}"
    if len(sound) > 1:
        text += f" of {words.counted(sound.sum(), 'track')}"
    left_out = {
        "outlier": found.left_out,
        "failed or diverged track": np.count_nonzero(~sound),
    }
    parts = [words.counted(int(count), thing) for thing, count in left_out.items() if count]
    if parts:
        text += f", leaving out {' and '.join(parts)}"
    tested = ~np.isnan(found.whitened[found.counted]).all(0)
    if tested.any() and not tested.all():
        untested = [names[j] for j in np.flatnonzero(~tested).tolist()]
        text += f". Nothing could be tested in {', '.join(untested)}"
    return f"{text}."
