"""Class kfjax's answers to many generated cases as right, faulted or WRONG.

    python -m tests.accuracy.campaign --cases 1100 --forms joseph,sqrt --cache ~/.cache/kfjax
    python -m tests.accuracy.campaign --names arima-12,cycles-3 --dtypes f8

`cases.build(name).model(dtype)` gives a case's model and data, and `errors` defines the errors.
"""

import argparse
import collections
import functools
import hashlib
import itertools
import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from tqdm import tqdm

import kfjax as kf
from tests.accuracy import cases, exact
from tests.accuracy.errors import Error, Judge

PARTS = ("filter", "smoother", "likelihood", "gradient")
STATUSES = ("right", "faulted", "WRONG")
TOLERANCES = {"f8": 1e-3, "f4": 0.1}
DEFAULT_FORM = "joseph"

# Each program runs for milliseconds, so optimising it is wasted.
_jit = functools.partial(
    jax.jit,
    static_argnames=("diffuse", "angles", "form"),
    compiler_options={"xla_backend_optimization_level": 0},
)


class Verdict(NamedTuple):
    name: str
    form: str
    dtype: str
    part: str
    status: str
    error: float  # NaN for a fault
    detail: str

    @property
    def family(self):
        return self.name.rpartition("-")[0]

    def __str__(self):
        error = "" if np.isnan(self.error) else f"{self.error:.1e} "
        what = f"{self.name} {self.form} {self.dtype} {self.part}"
        return f"{what}: {self.status} {error}{self.detail}"


@_jit
def _filter(a, diffuse, angles, form):
    return kf.filter(cases.as_model(a, diffuse, angles), a["y"], method=kf.KF(form))


@_jit
def _smooth(a, diffuse, angles, form):
    model = cases.as_model(a, diffuse, angles)
    return kf.smooth(model, a["y"], method=kf.KF(form), keep=["lag_cov"])


@_jit
def _score(a, diffuse, angles, form):
    def log_likelihood(varied):
        model = cases.as_model(a | varied, diffuse, angles)
        return kf.log_likelihood(model, a["y"], method=kf.KF(form))

    return jax.value_and_grad(log_likelihood)(
        {name: a[name] for name in ("F", "Q", "H", "R", "P0")}
    )


def solution(case, dtype="f8", gradients=True, cache=None):
    """The oracle's answer, kept in the folder `cache` if there is one."""
    system = case.rounded(dtype)
    changes = case.changes(dtype)
    if cache is None:
        return exact.solve(system, changes if gradients else None)
    digest = hashlib.sha256(Path(exact.__file__).read_bytes() + bytes([system.diffuse]))
    for x in (*system.arrays.values(), *changes.values()):
        digest.update(x.tobytes())
    path = Path(cache, f"{case.name}-{dtype}-{digest.hexdigest()[:16]}.pickle")
    if path.exists():
        kept = pickle.loads(path.read_bytes())
        if kept.slopes or not gradients:
            return kept
    result = solution(case, dtype, gradients)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps(result))
    unfinished.replace(path)
    return result


def judge_for(case, dtype="f8", gradients=True, cache=None, tolerance=None, collinear=None):
    answer = solution(case, dtype, gradients, cache)
    tolerance = tolerance or TOLERANCES[dtype]
    system = case.rounded(dtype)
    return Judge(system, answer, dtype, tolerance, angles=case.angles, collinear=collinear)


def check(case, judge, form=DEFAULT_FORM, dtype="f8", parts=PARTS):
    """A verdict on each part of kfjax's answer."""
    try:
        with jax.enable_x64(dtype == "f8"):
            outcomes = _outcomes(case, judge, form, dtype, parts)
    except ValueError as refusal:
        outcomes = dict.fromkeys(parts, f"refused: {refusal}")
    return [_verdict(case, judge, form, dtype, part, outcomes[part]) for part in parts]


def _outcomes(case, judge, form, dtype, parts):
    """For each part an `Error`, or the reason why there is no answer."""
    arguments = case.arrays(dtype), case.system.diffuse, case.angles, form
    outcomes = {}
    filtered = _filter(*arguments)
    mean, cov = _floats(filtered.mean, filtered.cov)
    smoothed = _smooth(*arguments)
    gives_up = smoothed.ok and judge.gives_up(*_floats(smoothed.cov))
    collinear = "inf, from collinear rows" if gives_up else None
    no_likelihood = _fault(filtered) or collinear
    outcomes["filter"] = _fault(filtered) or judge.filter(mean, cov)
    outcomes["likelihood"] = no_likelihood or judge.likelihood(float(filtered.log_likelihood))
    if "smoother" in parts:
        moments = _floats(smoothed.mean, smoothed.cov, smoothed.lag_cov)
        outcomes["smoother"] = _fault(smoothed) or collinear or judge.smoother(*moments)
    if "gradient" in parts:
        value, gradient = _score(*arguments)
        if np.isnan(value) or collinear:
            outcomes["gradient"] = no_likelihood or "the likelihood is NaN"
        else:
            changes = case.changes(dtype).items()
            terms = {name: np.array(gradient[name], float) * x for name, x in changes}
            outcomes["gradient"] = max(judge.gradient(terms), judge.likelihood(float(value)))
    return outcomes


def _floats(*arrays):
    return [np.array(x, float) for x in arrays]


def _fault(estimates):
    if estimates.ok:
        return None
    return f"{kf.Fault(int(estimates.fault)).name} at step {int(estimates.failed_step)}"


def _verdict(case, judge, form, dtype, part, outcome):
    if not isinstance(outcome, Error):
        return Verdict(case.name, form, dtype, part, "faulted", np.nan, outcome)
    status = "right" if outcome.size <= judge.tolerance else "WRONG"
    return Verdict(case.name, form, dtype, part, status, *outcome)


def by_statsmodels(s):
    """statsmodels' smoother, with its exact diffuse start."""
    _, m, n = s.H.shape
    smoother = KalmanSmoother(m, n, s.Q.shape[-1])
    smoother.bind(s.y.copy())
    matrices = {
        "transition": s.F,
        "state_intercept": s.c,
        "selection": s.G,
        "state_cov": s.Q,
        "design": s.H,
        "obs_intercept": s.d,
        "obs_cov": s.R,
    }
    for name, x in matrices.items():
        smoother[name] = np.moveaxis(x, 0, -1).copy("F")
    start, k = Initialization(n), s.diffuse
    if k:
        start.set((0, k), "diffuse")
    if k < n:
        start.set((k, n), "known", constant=s.m0[k:], stationary_cov=s.P0[k:, k:])
    smoother.initialize(start)
    return smoother.smooth()


def check_statsmodels(case, judge):
    """Its filter is judged only after its diffuse phase, and its smoother without `lag_cov`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            r = by_statsmodels(judge.system)
    except (np.linalg.LinAlgError, NotImplementedError) as refusal:
        outcomes = dict.fromkeys(PARTS[:3], str(refusal))
    else:
        filtered = r.filtered_state.T, r.filtered_state_cov.T
        outcomes = {
            "filter": judge.filter(*filtered, first_step=r.nobs_diffuse),
            "smoother": judge.smoother(r.smoothed_state.T, r.smoothed_state_cov.T),
            "likelihood": judge.likelihood(r.llf_obs.sum()),
        }
        if r.nobs_diffuse >= len(judge.system.y):
            outcomes["filter"] = "the diffuse phase never ends"
    return [_verdict(case, judge, "statsmodels", "f8", *item) for item in outcomes.items()]


def run(options):
    """All the verdicts, and how many cases each precision cannot represent."""
    names = options.names or cases.names(options.cases, options.families, options.seed)
    shapes = {name: cases.build(name).shape for name in names}
    gradients = "gradient" in options.parts
    verdicts, skipped = [], collections.Counter()
    progress = tqdm(total=len(names) * len(options.dtypes), disable=None)
    for _, group in itertools.groupby(sorted(names, key=shapes.get), key=shapes.get):
        for name, dtype in itertools.product(group, options.dtypes):
            progress.update()
            case = cases.build(name)
            tolerance = getattr(options, f"tolerance_{dtype}")
            collinear = getattr(options, f"collinear_{dtype}")
            judge = judge_for(case, dtype, gradients, options.cache, tolerance, collinear)
            if not judge.representable:
                skipped[dtype] += 1
                continue
            for form in options.forms:
                verdicts += check(case, judge, form, dtype, options.parts)
            if dtype == "f8" and not case.angles:
                verdicts += check_statsmodels(case, judge)
        if options.log:
            options.log.write_text("".join(f"{verdict}\n" for verdict in verdicts))
        jax.clear_caches()  # or the programs of all the shapes would fill the memory
    progress.close()
    return verdicts, skipped


def report(verdicts, skipped, listed):
    for dtype, count in skipped.items():
        print(f"{count} cases skipped in {dtype}, which cannot hold their data")
    for (form, dtype), group in _grouped(verdicts, "form", "dtype").items():
        print(f"\n{form}, {dtype}: {' / '.join(STATUSES)}")
        _print_table(group)
    ours = [v for v in verdicts if v.form != "statsmodels"]
    _print_worst("WRONG", [v for v in ours if v.status == "WRONG"], listed)
    right = [v for v in verdicts if v.form == "statsmodels" and v.status == "right"]
    solved = {(v.name, v.part) for v in right}
    default = [v for v in ours if (v.form, v.dtype) == (DEFAULT_FORM, "f8")]
    behind = [v for v in default if v.status != "right" and (v.name, v.part) in solved]
    _print_worst("Right in statsmodels, but not in the default form", behind, listed)


def _grouped(verdicts, *keys):
    groups = collections.defaultdict(list)
    for verdict in verdicts:
        groups[tuple(getattr(verdict, key) for key in keys)].append(verdict)
    return dict(sorted(groups.items()))


def _print_table(verdicts):
    def row(label, cells):
        print(f"  {label:14}" + "".join(f"{cell:>20}" for cell in cells))

    def counts(group, part):
        tally = collections.Counter(v.status for v in group if v.part == part)
        return " / ".join(str(tally[status]) for status in STATUSES)

    def quantile(part, level):
        errors = [v.error for v in verdicts if v.part == part and v.status != "faulted"]
        return f"{np.quantile(errors, level, method='higher'):.1e}" if errors else "-"

    parts = [part for part in PARTS if any(v.part == part for v in verdicts)]
    row("", parts)
    for (family,), group in (_grouped(verdicts, "family") | {("all",): verdicts}).items():
        row(family, [counts(group, part) for part in parts])
    for level in (0.5, 0.9, 0.99, 1):
        row(f"error, {level:.0%}", [quantile(part, level) for part in parts])


def _print_worst(title, verdicts, listed):
    """The worst few cases for each form and precision."""
    for (form, dtype), group in _grouped(verdicts, "form", "dtype").items():
        group.sort(key=lambda v: -np.nan_to_num(v.error))
        names = list(dict.fromkeys(v.name for v in group))
        print(f"\n{title} ({form}, {dtype}): {len(names)} cases")
        for name in names[:listed]:
            print(f"  {name}: {cases.build(name).notes}")
            for verdict in group:
                if verdict.name == name:
                    print(f"    {verdict}")


def _options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument

    def listed(choices=None):
        def read(text):
            items = [item for item in text.split(",") if item]
            if choices and not set(items) <= set(choices):
                raise argparse.ArgumentTypeError(f"choose from {', '.join(choices)}")
            return items

        return read

    forms = "joseph", "standard", "sqrt", "ud", "information"
    add("--cases", type=int, default=110)
    add("--seed", type=int, default=0)
    add("--families", type=listed(cases.FAMILIES), help=",".join(cases.FAMILIES))
    add("--names", type=listed(), help="these cases alone, with every verdict printed")
    add("--forms", type=listed(forms), default=[DEFAULT_FORM], help=",".join(forms))
    add("--dtypes", type=listed(TOLERANCES), default=list(TOLERANCES), help="f8,f4")
    add("--no-gradients", dest="parts", action="store_const", const=PARTS[:3], default=PARTS)
    for dtype, tolerance in TOLERANCES.items():
        add(f"--tolerance-{dtype}", type=float, default=tolerance)
        add(f"--collinear-{dtype}", type=float, help="the condition number that excuses an inf")
    add("--cache", type=Path, help="a folder for the oracle's answers and compiled programs")
    add("--worst", type=int, default=15, help="how many cases each list shows")
    add("--log", type=Path, help="a file for every verdict, one to a line, kept up to date")
    return parser.parse_args()


def main():
    options = _options()
    if options.cache:
        jax.config.update("jax_compilation_cache_dir", str(options.cache / "programs"))
    verdicts, skipped = run(options)
    report(verdicts, skipped, options.worst)
    if options.names:
        print("", *verdicts, sep="\n")
    return any(v.status == "WRONG" and v.form != "statsmodels" for v in verdicts)


if __name__ == "__main__":
    sys.exit(main())
