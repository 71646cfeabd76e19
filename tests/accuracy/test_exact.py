"""The oracle itself, against answers that are found in other ways."""

import dataclasses

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

from tests import oracle
from tests.accuracy import campaign, cases, exact
from tests.oracle import assert_close


def random_system(seed, **options):
    s, y, u = oracle.random_system(seed, **options)
    arrays = {name: s[name] for name in ("F", "G", "Q", "H", "R", "m0", "P0")}
    c = s["c"] + np.einsum("tnk,tk->tn", s["B"], u)
    d = s["d"] + np.einsum("tmk,tk->tm", s["D"], u)
    return exact.System(**arrays, c=c, d=d, y=y), s, u


def constant(F, Q, H, R, P0, y, diffuse=0):
    steps, m = y.shape
    n = len(F)
    matrices = (F, np.zeros(n), np.eye(n), Q, H, np.zeros(m), R)
    each = (np.broadcast_to(x, (steps, *np.shape(x))) for x in matrices)
    return exact.System(*each, np.zeros(n), np.array(P0), y, diffuse)


@pytest.mark.parametrize("singular_prior", [False, True])
def test_it_is_the_dense_joint_gaussian(singular_prior):
    system, s, u = random_system(0, m=3, singular_prior=singular_prior)
    solution = exact.solve(system)
    dense, filtered = oracle.posterior(s, system.y, u), oracle.filtered(s, system.y, u)
    assert_close(solution.filtered[:2], (filtered.mean, filtered.cov))
    assert_close(solution.smoothed[:2], (dense.mean, dense.cov))
    assert_close(solution.lag_cov[:-1], np.einsum("titj->tij", dense.joint_cov[:-1, :, 1:]))
    assert_close(solution.log_likelihood, dense.log_likelihood)


def test_its_slopes_are_those_of_the_dense_likelihood():
    system, s, u = random_system(1)
    other = random_system(2)[1]
    changes = {name: other[name] for name in ("F", "Q", "H", "R", "P0")}
    for name, slope in exact.solve(system, changes).slopes.items():
        moved = (s | {name: s[name] + h * changes[name]} for h in (1e-6, -1e-6))
        up, down = (oracle.posterior(x, system.y, u).log_likelihood for x in moved)
        assert_close(slope.value, (up - down) / 2e-6, 1e-6)


def test_its_diffuse_start_is_the_limit_of_wide_priors():
    system, s, u = random_system(3, m=1, steps=12)
    P0 = system.P0.copy()
    P0[0] = P0[:, 0] = 0
    solution = exact.solve(dataclasses.replace(system, P0=P0, diffuse=1))
    dense = oracle.posterior(s | {"P0": P0 + np.diag([1e7, 0, 0])}, system.y, u)
    assert_close(solution.smoothed[:2], (dense.mean, dense.cov), 1e-4)
    assert_close(solution.log_likelihood, dense.log_likelihood + np.log(1e7) / 2, 1e-5)


@pytest.mark.parametrize("diffuse", [1, 3])
def test_its_diffuse_start_is_that_of_statsmodels(diffuse):
    system = random_system(3, m=1, steps=12)[0]
    P0 = system.P0.copy()
    P0[:diffuse] = P0[:, :diffuse] = 0
    # Under a diffuse prior, statsmodels' smoother is right only for a constant F.
    F = np.broadcast_to(system.F[0], system.F.shape)
    system = dataclasses.replace(system, F=F, P0=P0, diffuse=diffuse)
    solution, theirs = exact.solve(system, {"F": system.F}), campaign.by_statsmodels(system)
    assert solution.determined[-1] == diffuse
    assert_close(solution.smoothed.mean, theirs.smoothed_state.T)
    assert_close(solution.smoothed.cov, theirs.smoothed_state_cov.T, 1e-5)
    assert_close(solution.log_likelihood, theirs.llf_obs.sum())
    moved = (dataclasses.replace(system, F=system.F * (1 + h)) for h in (1e-3, -1e-3))
    up, down = (campaign.by_statsmodels(x).llf_obs.sum() for x in moved)
    assert_close(solution.slopes["F"].value, (up - down) / 2e-3, 1e-5)


def test_a_redundant_exact_measurement_adds_nothing():
    y = np.sin(np.arange(6.0) ** 2)[:, None]
    once = exact.solve(constant([[0.9]], [[1]], [[1]], [[0]], [[3]], y))
    both = np.hstack([y, 3 * y])
    twice = exact.solve(constant([[0.9]], [[1]], [[1], [3]], np.zeros((2, 2)), [[3]], both))
    assert (once.redundant, twice.redundant) == (0, 6)
    assert_close(twice.log_likelihood, once.log_likelihood)
    assert_close(twice.smoothed.mean, y)


def test_only_a_sum_is_determined():
    zero = np.zeros((2, 2))
    solution = exact.solve(constant(np.eye(2), zero, [[1, 1]], [[1]], zero, np.ones((1, 1)), 2))
    assert np.array_equal(solution.smoothed.cov[0], [[np.inf, -np.inf], [-np.inf, np.inf]])
    assert_close(solution.log_likelihood, -np.log(4 * np.pi) / 2)


@pytest.mark.parametrize("name", cases.names(len(cases.FAMILIES)))
def test_more_digits_change_nothing(name):
    case = cases.build(name)
    first = {key: x[:30] for key, x in case.system.arrays.items() if key not in ("m0", "P0")}
    system = dataclasses.replace(case.system, **first)
    changes = {"Q": system.Q}
    solution, finer = (exact.solve(system, changes, extra) for extra in (0, 100))
    judge = campaign.Judge(system, finer, "f8", 1e-4)
    assert judge.smoother(*solution.smoothed[:2], solution.lag_cov).size < 1e-7  # the last bit
    assert judge.likelihood(solution.log_likelihood).size < 1e-12
    assert judge.gradient({"Q": np.array(solution.slopes["Q"].value)}).size < 1e-14


def test_seasonal_arima_has_the_layout_of_statsmodels():
    ar, ma = np.array([1, -0.5]), np.convolve([1, 0.4], [1, 0, 0, 0, -0.6])
    draft = cases._integrated(np.random.default_rng(0), [], ar, ma, 11, 1, period=4)
    theirs = SARIMAX(np.zeros(20), order=(1, 1, 1), seasonal_order=(0, 1, 1, 4))
    theirs.update([0.5, 0.4, -0.6, 1.0])
    assert_close(draft.F, theirs["transition"])
    assert_close(draft.H, theirs["design"][0])
    assert_close(draft.G[:, 5], theirs["selection"][:, 0])


def test_the_judge_sees_each_kind_of_error():
    system = dataclasses.replace(random_system(4, m=1, steps=12)[0], P0=np.zeros((3, 3)), diffuse=3)
    solution = exact.solve(system)
    judge = campaign.Judge(system, solution, "f8", 1e-4)
    mean, cov, _ = solution.smoothed
    sd = np.sqrt(solution.smoothed.variance)
    assert_close(judge.smoother(mean + 1e-3 * sd, cov).size, 1e-3, 1e-6)
    assert_close(judge.smoother(mean, 1.001 * cov).size, 1e-3, 1e-6)
    assert judge.smoother(mean, cov, solution.lag_cov.mT).size > 0.1
    assert judge.smoother(np.nan * mean, cov).size == np.inf
    mean, cov, _ = solution.filtered
    assert judge.filter(mean, cov).size == 0
    assert judge.filter(mean, np.nan_to_num(cov)).size == np.inf
    assert judge.filter(mean, np.full_like(cov, np.inf)).size == np.inf
