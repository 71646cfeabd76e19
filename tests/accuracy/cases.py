"""A seeded generator of hard but ordinary linear models, with data simulated from each.

`build("arima-12")` always gives the same case. There are few shapes, so that many cases share a
compilation. Wherever a zero or a rank matters, it is made of numbers that float32 holds exactly.
"""

import dataclasses
import itertools
import zlib

import numpy as np
import scipy.linalg

import kfjax as kf
from tests.accuracy.exact import System

STEPS = 60


@dataclasses.dataclass(frozen=True)
class Case:
    """With `angles`, state 0 and the first two sensors are angles, and `system.y` is unwrapped."""

    name: str
    notes: str
    system: System
    angles: bool = False

    @property
    def family(self):
        return self.name.rpartition("-")[0]

    @property
    def shape(self):
        """All that a compiled program depends on."""
        return (*self.system.H.shape, self.system.diffuse, self.angles)

    def arrays(self, dtype="f8"):
        """What kfjax is given."""
        arrays = self.system.arrays | {"y": self.system.y - self._turns()}
        return {name: x.astype(dtype) for name, x in arrays.items()}

    def rounded(self, dtype):
        """What the oracle is given: the same numbers, with the angles unwrapped."""
        arrays = {name: x.astype(float) for name, x in self.arrays(dtype).items()}
        arrays["y"] += self._turns()
        return dataclasses.replace(self.system, **arrays)

    def model(self, dtype="f8"):
        """The model and its data."""
        arrays = self.arrays(dtype)
        return as_model(arrays, self.system.diffuse, self.angles), arrays["y"]

    def changes(self, dtype="f8"):
        """For each array, its derivative in a parameter that is the logarithm of some scales."""
        arrays = self.arrays(dtype)
        rng = _generator(f"changes of {self.name}")
        changes = {"P0": arrays["P0"]}
        for name in ("Q", "R"):
            signs = rng.choice([-1.0, 1.0], arrays[name].shape[-1])
            changes[name] = arrays[name] * np.add.outer(signs, signs) / 2
        for name in () if self.angles else ("F", "H"):
            changes[name] = arrays[name] * rng.choice([-1.0, 1.0], arrays[name].shape[1:])
        return {name: x.astype(float) for name, x in changes.items() if x.any()}

    def _turns(self):
        turns = np.zeros_like(self.system.y)
        if self.angles:
            turns[:, :2] = 2 * np.pi * np.round(self.system.y[:, :2] / (2 * np.pi))
        return turns


def as_model(a, diffuse, angles):
    """The kfjax model of these arrays, which may be traced."""
    F, c, G, Q, H, d, R = (kf.PerStep(a[name]) for name in "FcGQHdR")
    n = len(a["m0"])
    if diffuse:
        cov = a["P0"] if diffuse < n else None
        prior = kf.Diffuse(n, states=range(diffuse), mean=a["m0"], cov=cov)
    else:
        prior = kf.Gaussian(a["m0"], a["P0"])
    return kf.Model(
        kf.LinearDynamics(F, Q, G=G, offset=c, angles=[0] if angles else []),
        kf.LinearSensor(H, R, offset=d, angles=[0, 1] if angles else []),
        prior,
    )


def build(name):
    """The case with this name, which is a family and a number."""
    rng = _generator(name)
    draft = FAMILIES[name.rpartition("-")[0]](rng)
    system = _simulated(rng, draft)
    system = _with_gaps(rng, draft, system)
    if not draft.angles and rng.random() < 0.3:
        draft.notes.append("mixed units")
        system = _in_mixed_units(rng, system)
    return Case(name, ", ".join(draft.notes), system, draft.angles)


def names(count, families=None, seed=0):
    """The names of `count` cases, taking the families in turn."""
    numbers = itertools.count(seed * 100_000)
    every = (f"{family}-{number}" for number in numbers for family in families or FAMILIES)
    return list(itertools.islice(every, count))


def _generator(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


@dataclasses.dataclass
class _Draft:
    """A model whose matrices may be constant, with the true first state."""

    notes: list[str]
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    diffuse: int = 0
    G: np.ndarray | None = None
    m0: np.ndarray | float = 0.0
    c: np.ndarray | float = 0.0
    d: np.ndarray | float = 0.0
    steps: int = STEPS
    missing: np.ndarray | None = None  # the default is random gaps
    angles: bool = False


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _variances(rng, low, high, size, zeros=0.3):
    return np.where(rng.random(size) < zeros, 0, _log_uniform(rng, low, high, size))


def _draw(rng, cov):
    if np.count_nonzero(cov) == np.count_nonzero(cov.diagonal()):
        return np.sqrt(cov.diagonal()) * rng.normal(size=len(cov))
    scale = np.sqrt(cov.diagonal())
    divisor = np.where(scale == 0, 1, scale)
    values, vectors = np.linalg.eigh(cov / np.outer(divisor, divisor))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return scale * (root @ rng.normal(size=len(cov)))


def _start(rng, notes, x0, unknown=None, known_cov=None):
    """A diffuse, wide or modest prior for the first `unknown` states, as fields of a draft."""
    unknown = len(x0) if unknown is None else unknown
    kind = _pick(rng, "diffuse", "diffuse", "diffuse", "wide", "wide", "modest")
    width = {
        "diffuse": 0.0,
        "wide": 10.0 ** rng.integers(4, 15),
        "modest": 1 + np.max(x0[:unknown] ** 2),
    }[kind]
    notes.append(f"P0 = {width:.0e}" if width else f"{unknown} diffuse")
    P0 = np.zeros((len(x0), len(x0)))
    P0[:unknown, :unknown] = width * np.eye(unknown)
    if known_cov is not None:
        P0[unknown:, unknown:] = known_cov
    return {"x0": x0, "P0": P0, "diffuse": 0 if width else int(unknown)}


def _simulated(rng, draft):
    n, m = len(draft.x0), np.shape(draft.R)[-1]

    def each_step(x, *shape):
        return np.broadcast_to(x, (draft.steps, *shape)).astype(float)

    F, Q, c = each_step(draft.F, n, n), each_step(draft.Q, n, n), each_step(draft.c, n)
    G = each_step(np.eye(n) if draft.G is None else draft.G, n, n)
    H, R, d = each_step(draft.H, m, n), each_step(draft.R, m, m), each_step(draft.d, m)
    x, y = draft.x0, np.zeros((draft.steps, m))
    for t in range(draft.steps):
        y[t] = H[t] @ x + d[t] + _draw(rng, R[t])
        x = F[t] @ x + c[t] + G[t] @ _draw(rng, Q[t])
    return System(F, c, G, Q, H, d, R, np.zeros(n) + draft.m0, draft.P0, y, draft.diffuse)


def _with_gaps(rng, draft, system):
    missing = draft.missing
    if missing is None:
        missing = np.zeros(system.y.shape, bool)
        length = rng.integers(1, draft.steps // 6 + 1)
        middle = rng.integers(1, draft.steps - length)
        kinds = {
            "scattered gaps": rng.random(missing.shape) < 0.15,
            f"a gap of {length} at the start": slice(length),
            f"a gap of {length} at {middle}": slice(middle, middle + length),
            f"ends {2 * length} early": slice(-2 * length, None),
        }
        for note, where in kinds.items():
            if rng.random() < 0.2:
                draft.notes.append(note)
                missing[where] = True
    return dataclasses.replace(system, y=np.where(missing, np.nan, system.y))


def _in_mixed_units(rng, s):
    """Each state and sensor in its own unit, from 1e-6 to 1e6. Powers of two round nothing."""
    x, y = (2.0 ** rng.integers(-20, 21, size) for size in (len(s.m0), s.y.shape[1]))
    return dataclasses.replace(
        s,
        F=s.F * np.outer(x, 1 / x),
        c=s.c * x,
        G=s.G * np.outer(x, 1 / x),
        Q=s.Q * np.outer(x, x),
        H=s.H * np.outer(y, 1 / x),
        d=s.d * y,
        R=s.R * np.outer(y, y),
        m0=s.m0 * x,
        P0=s.P0 * np.outer(x, x),
        y=s.y * y,
    )


def _lag_polynomial(rng, order, largest, period=1):
    """1 + a1 L^period + ..., whose inverse roots are at most `largest` in modulus."""
    roots = rng.uniform(0.1, largest, order) * rng.choice([-1, 1], order) + 0j
    if order >= 2 and rng.random() < 0.5:
        roots[:2] = abs(roots[0]) * np.exp(np.array([1j, -1j]) * rng.uniform(0.2, 3))
    coefficients = np.zeros(order * period + 1)
    coefficients[::period] = np.real(np.poly(roots))
    return coefficients


def _arma(ar, ma, variance, size):
    """F, G, Q and the stationary covariance, in Harvey's layout."""
    F, G, Q = np.eye(size, k=1), np.zeros((size, size)), np.zeros((size, size))
    F[: len(ar) - 1, 0] = -ar[1:]
    G[: len(ma), 0] = ma
    Q[0, 0] = variance
    used = slice(max(len(ar) - 1, len(ma)))
    P = np.zeros((size, size))
    noise = (G @ Q @ G.T)[used, used]
    P[used, used] = scipy.linalg.solve_discrete_lyapunov(F[used, used], noise, method="direct")
    return F, G, Q, (P + P.T) / 2


def _integrated(rng, notes, ar, ma, n, differences, period=0):
    """statsmodels' layout: the differences, the last season, and then the ARMA states."""
    k = differences + period
    F, G, Q, P = _arma(ar, ma, _log_uniform(rng, 1e-2, 1e2), n - k)
    F, G, Q = (scipy.linalg.block_diag(np.zeros((k, k)), x) if k else x for x in (F, G, Q))
    H = np.zeros(n)
    H[:differences] = H[k] = 1
    if period:
        H[k - 1] = 1
        F[differences, [k - 1, k]] = 1
        F[differences + 1 : k, differences : k - 1] = np.eye(period - 1)
    for i in range(differences):
        F[i, i:] = H[i:]
    x0 = np.concatenate([10 * rng.normal(size=k), _draw(rng, P)])
    start = _start(rng, notes, x0, k, P) if k else {"x0": x0, "P0": P}
    return _Draft(notes, F, Q, H, np.zeros((1, 1)), G=G, **start)


def arima(rng):
    d = rng.integers(3)
    p, q = rng.integers(5 - d), rng.integers(4 - d)
    largest = _pick(rng, 0.95, 0.95, 0.95, 2.0)
    ar = _lag_polynomial(rng, p, _pick(rng, 0.8, 0.99))
    ma = _lag_polynomial(rng, q, largest)
    notes = [f"ARIMA({p},{d},{q})", f"MA {ma.round(2)}"]
    return _integrated(rng, notes, ar, ma, 4, d)


def sarima(rng):
    p, q, P, Q = rng.integers(3), int(rng.random() < 0.8), rng.integers(2), int(rng.random() < 0.8)
    largest = _pick(rng, 0.95, 0.95, 0.95, 1.5)
    ar = np.convolve(_lag_polynomial(rng, p, 0.9), _lag_polynomial(rng, P, 0.9, 4))
    ma = np.convolve(_lag_polynomial(rng, q, largest), _lag_polynomial(rng, Q, largest, 4))
    notes = [f"SARIMA({p},1,{q})({P},1,{Q},4)", f"MA {ma.round(2)}"]
    return _integrated(rng, notes, ar, ma, 11, 1, period=4)


def _rotation(angle):
    F = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return np.where(abs(F) < 1e-15, 0, F)


def _trend(rng, order):
    """A part of a structural model: F, the diagonal of Q, and the typical size of the states."""
    q = _variances(rng, 1e-4, 1, order) * 0.01 ** np.arange(order)
    return np.eye(order) + np.eye(order, k=1), q, 10 * 0.02 ** np.arange(order)


def _dummy_season(rng, period):
    F = np.eye(period - 1, k=-1)
    F[0] = -1
    return F, np.eye(period - 1)[0] * _variances(rng, 1e-4, 1, 1), np.full(period - 1, 3.0)


def _harmonics(rng, period, count, most_noise):
    q = _variances(rng, 1e-4 * most_noise, most_noise, 1, zeros=0.5)
    parts = []
    for j in range(1, count + 1):
        F = -np.eye(1) if 2 * j == period else _rotation(2 * np.pi * j / period)
        parts.append((F, np.repeat(q, len(F)), np.full(len(F), 5 / j)))
    return parts


def _sum_of(rng, notes, parts, stationary=0, steps=STEPS):
    """The sum of the parts' first states, and of an ARMA process with `stationary` states."""
    blocks, q, sizes = zip(*parts, strict=True)
    F, Q = scipy.linalg.block_diag(*blocks), np.diag(np.concatenate(q))
    H = np.concatenate([np.eye(len(block))[0] for block in blocks])
    k = len(F)
    x0 = np.concatenate(sizes) * rng.normal(size=k)
    G, P = np.eye(k), None
    if stationary:
        ar = _lag_polynomial(rng, stationary, 0.9)
        *process, P = _arma(ar, np.ones(1), _log_uniform(rng, 0.1, 1), stationary)
        F, G, Q = map(scipy.linalg.block_diag, (F, G, Q), process)
        H = np.concatenate([H, np.eye(stationary)[0]])
        x0 = np.concatenate([x0, _draw(rng, P)])
        notes.append(f"AR({stationary})")
    R = np.diag(_variances(rng, 1e-2, 10, 1, zeros=0.3 if stationary else 0))
    return _Draft(notes, F, Q, H, R, G=G, steps=steps, **_start(rng, notes, x0, k, P))


def structural(rng):
    # The trend's order, the period, and the stationary states.
    layouts = (1, 4, 0), (2, 3, 0), (2, 1, 2), (1, 1, 3), (2, 10, 0), (1, 11, 0), (2, 4, 6)
    order, period, stationary = _pick(rng, *layouts)
    notes, parts = [f"trend of order {order}"], [_trend(rng, order)]
    if period > 1 and rng.random() < 0.5:
        notes.append(f"dummy season of {period}")
        parts.append(_dummy_season(rng, period))
    elif period > 1:
        notes.append(f"trigonometric season of {period}")
        parts += _harmonics(rng, period, period // 2, 0.1)
    return _sum_of(rng, notes, parts, stationary)


def cycles(rng):
    period = _pick(rng, 52.18, 96, 168, 365.25)
    order, count, weekly = _pick(rng, (1, 4, 0), (1, 4, 0), (3, 3, 0), (1, 2, 2), (1, 1, 3))
    notes = [f"trend of order {order}", f"{count} harmonics of {period}", f"{weekly} of 7"]
    parts = [
        _trend(rng, order),
        *_harmonics(rng, period, count, 1e-3),
        *_harmonics(rng, 7, weekly, 1e-3),
    ]
    return _sum_of(rng, notes, parts, steps=400)


def regression(rng):
    t = np.arange(STEPS, dtype=float)
    one, noise = np.ones(STEPS), rng.normal(size=(3, STEPS))
    late = rng.integers(5, 45)
    year = 1960 + t
    designs = {
        "a cubic in t": [one, t, t**2, t**3],
        "a cubic on 0..1": [(t / STEPS) ** power for power in range(4)],
        "year and year^2": [one, year, year**2, noise[0]],
        "a quadratic on 10..11": [one, 10 + t / STEPS, (10 + t / STEPS) ** 2, noise[0]],
        f"late starters at {late}": [one, noise[0], t >= late, noise[1] * (t >= late + 5)],
        f"a ramp from {late}": [one, t, (t - late).clip(0), noise[0]],
        "a dummy trap": [one, t % 2, 1 - t % 2, noise[0]],
        "a regressor that stays zero": [one, t, 0 * t, noise[0]],
        "trending regressors": [one, *(100 + t + np.cumsum(0.1 * noise, axis=1))],
        "a slow wave": [one, t, np.sin(t / 58), np.cos(t / 58)],
    }
    notes = [_pick(rng, *designs)]
    X = np.stack(designs[notes[0]], axis=1)
    size = 1 / np.maximum(abs(X).max(0), 1)
    q = np.zeros(4)
    if rng.random() < 0.4:
        notes.append("drifting")
        q = _variances(rng, 1e-5, 1e-1, 4, zeros=0.5) * size**2
    R = np.diag(_log_uniform(rng, 1e-2, 10, 1))
    start = _start(rng, notes, 10 * size * rng.normal(size=4))
    return _Draft(notes, np.eye(4), np.diag(q), X[:, None], R, **start)


def compartments(rng):
    """A chain that exchanges and leaks, with no process noise, read at one end."""
    onward = _log_uniform(rng, 0.05, 2, 3)
    back = _variances(rng, 0.05, 1, 3, zeros=0.4)
    A = np.diag(onward, -1) + np.diag(back, 1)
    A -= np.diag(A.sum(0) + _variances(rng, 0.005, 0.3, 4))
    notes = [f"rates {np.sort(-np.linalg.eigvals(A).real).round(3)}"]
    F = scipy.linalg.expm(A)
    F[np.linalg.matrix_power(np.eye(4) + (A != 0), 3) == 0] = 0
    x0 = rng.uniform(0, 10, 4)
    start = _start(rng, notes, x0)
    if rng.random() < 0.25:
        notes[-1] = "only the dose is unknown"
        start = {"x0": x0 * np.eye(4)[0], "P0": np.diag([100.0, 0, 0, 0])}
    infusion = np.eye(4)[0] * _pick(rng, 0, 0.5)
    R = np.diag(_log_uniform(rng, 1e-3, 1, 1))
    return _Draft(notes, F, np.zeros((4, 4)), np.eye(4)[3], R, c=infusion, **start)


def growing(rng):
    """Modes that grow by up to 8% a step, mixed with some that decay."""
    rates = np.array([rng.uniform(1, 1.08), rng.uniform(0.3, 1), rng.uniform(0.7, 1.05)])
    modes = scipy.linalg.block_diag(*rates[:2], rates[2] * _rotation(rng.uniform(0.1, 2)))
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    q = _variances(rng, 1e-4, 1, 4, zeros=_pick(rng, 0, 0.5, 1))
    m = _pick(rng, 1, 3)
    notes = [f"moduli {rates.round(2)}", f"{np.count_nonzero(q)} shocks", f"{m} sensors"]
    H, R = rng.normal(size=(m, 4)), np.diag(_log_uniform(rng, 1e-2, 1, m))
    start = _start(rng, notes, rng.normal(size=4))
    return _Draft(notes, basis @ modes @ basis.T, np.diag(q), H, R, G=basis, **start)


def sensors(rng):
    """Up to 30 sensors of three states."""
    steps, m = 18, 30
    used = _pick(rng, 12, 20, 30)
    loadings = {
        "of one state": np.eye(3)[np.zeros(m, int)],
        "of each state": np.eye(3)[np.arange(m) % 3],
        "of factors": rng.normal(size=(m, 3)),
        "of a yield curve": np.exp(-np.outer(np.arange(1, m + 1), [0, 0.05, 0.1])),
    }
    kind = _pick(rng, *loadings)
    notes = [f"{used} sensors {kind}"]
    sd = _log_uniform(rng, 0.03, 1) * _log_uniform(rng, 1, _pick(rng, 1, 30), m)
    correlation = _pick(rng, 0, 0, 0.5, 0.9)
    notes.append(f"correlation {correlation}")
    R = np.outer(sd, sd) * scipy.linalg.toeplitz(correlation ** np.arange(m))
    F = np.eye(3) + np.eye(3, k=1) * (kind == "of one state")
    missing = (rng.random((steps, m)) < _pick(rng, 0, 0.3)) | (np.arange(m) >= used)
    missing[: _pick(rng, 0, 0, 2)] = True
    Q = np.diag(_variances(rng, 1e-4, 1, 3))
    start = _start(rng, notes, 5 * rng.normal(size=3))
    bias = rng.normal(size=m)
    return _Draft(notes, F, Q, loadings[kind], R, d=bias, steps=steps, missing=missing, **start)


def constraints(rng):
    """Exact measurements, some of which repeat what is known."""
    F, G, q = np.eye(4), np.eye(4), _log_uniform(rng, 1e-2, 1, 4)
    r = _log_uniform(rng, 1e-2, 1, 3)
    kind = _pick(rng, "a conserved total", "a total imposed", "parts and their sum", "twins", "fix")
    if kind == "a conserved total":
        flows = rng.integers(1, 8, (4, 4)) / 32
        F = F + flows - np.diag(flows.sum(0))
        G = G - np.eye(4, k=-1)
        q[3] = r[2] = 0
        H = [[1, 0, 0, 0], [0, 0, 1, 0], [1, 1, 1, 1]]
    elif kind == "a total imposed":
        r[0] = 0
        H = [[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, -1, 0]]
        F = np.diag([1, 0.5, 0.875, 0.75])
    else:
        F = np.kron(np.eye(2), [[1, 1], [0, 1]])
        q[[0, 2]] *= _pick(rng, 0, 1)
        third, exact = {
            "parts and their sum": ([1, 0, 1, 0], [0, 1, 2]),
            "twins": ([3, 0, 0, 0], [0, 2]),
            "fix": ([0, 1, 0, 0], [0]),
        }[kind]
        H = [[1, 0, 0, 0], [0, 0, 1, 0], third]
        r[exact] = 0
    notes = [kind]
    x0 = 3 * rng.normal(size=4)
    start = _start(rng, notes, x0)
    if rng.random() < 0.2:
        notes[-1] = "a prior of rank two"
        root = rng.integers(-3, 4, (4, 2)).astype(float)
        start = {"x0": root @ rng.normal(size=2), "P0": root @ root.T}
    return _Draft(notes, F, np.diag(q), np.array(H, float), np.diag(r), G=G, **start)


def kinematic(rng):
    """Integrated white noise, at times that may repeat or be a rounding apart."""
    dt = _log_uniform(rng, 0.01, 10) * rng.uniform(0.5, 1.5, STEPS)
    unit = dt.mean()
    twin = _pick(rng, 0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3)
    twins = rng.random(STEPS) < 0.2
    twins[0] = rng.random() < 0.5
    dt[twins] = twin * unit
    order = _pick(rng, 2, 2, 4)
    notes = [f"order {order}", f"twin times {twin:g} apart"]
    i, j = np.indices((order, order))
    factorial = np.cumprod([1, 1, 2, 3])
    dt = dt[:, None, None]
    F = np.triu(dt ** abs(j - i) / factorial[abs(j - i)])
    power = 2 * order - 1 - i - j
    Q = dt**power / (power * factorial[order - 1 - i] * factorial[order - 1 - j])
    Q *= _log_uniform(rng, 1e-4, 1) * 1e-3 ** (order - 2) / unit ** (2 * order - 1)
    F, Q = (np.kron(np.eye(4 // order), x) for x in (F, Q))
    x0 = np.tile((0.03 / unit) ** np.arange(order), 4 // order) * 30 * rng.normal(size=4)
    H = np.eye(4)[[0, 2, 0] if order == 2 else [0]]
    R = np.diag(_log_uniform(rng, 1e-2, 10, len(H)))
    return _Draft(notes, F, Q, H, R, **_start(rng, notes, x0))


def angles(rng):
    """A heading and its rate, with two compasses and a gyro. No innovation nears half a turn."""
    x0 = np.array([_pick(rng, np.pi, rng.uniform(-np.pi, np.pi)), rng.uniform(-0.7, 0.7)])
    missing = rng.random((STEPS, 3)) < 0.15
    missing[:3] = False
    notes = [_pick(rng, "compasses", "compasses and a gyro", "a late gyro")]
    if notes[0] == "compasses":
        missing[:, 2] = True
    elif notes[0] == "a late gyro":
        missing[1:11, :2] = missing[:10, 2] = True
        missing[10, 2] = False
    F, H = np.array([[1.0, 1], [0, 1]]), np.eye(2)[[0, 0, 1]]
    Q = np.diag(_log_uniform(rng, 1e-6, 1e-4, 2))
    R = np.diag(_log_uniform(rng, 1e-4, 1e-2, 3) * [1, 1, 0.1])
    m0 = np.array([np.clip(x0[0] + rng.uniform(-2, 2), -3, 3), 0])
    start = _start(rng, notes, x0)
    return _Draft(notes, F, Q, H, R, m0=m0, missing=missing, angles=True, **start)


FAMILIES = {
    family.__name__: family
    for family in (
        arima,
        sarima,
        structural,
        cycles,
        regression,
        compartments,
        growing,
        sensors,
        constraints,
        kinematic,
        angles,
    )
}
