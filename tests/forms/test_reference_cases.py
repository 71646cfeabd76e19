"""The published outputs of KFAS and Stata, most of them from an exact diffuse start."""

import csv
import json
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.forms.variants import smooth

DIFFUSE = """local_level local_linear_trend local_linear_trend_missing common_level
common_level_restricted var1 var1_missing var1_mixed var1_measurement_error dfm""".split()  # noqa: SIM905


def run(data, name):
    """A case, its smoothed estimates, and a function that gives the columns with some prefix."""
    case = json.loads((data / "kfas" / "models.json").read_text())[name]
    c = {key: np.array(value, float) for key, value in case.items() if key != "file"}
    diffuse, n = np.flatnonzero(np.diag(c["P1inf"])), len(c["a1"])
    prior = kf.Gaussian(c["a1"], c["P1"])
    if len(diffuse):
        others = c["P1"] if len(diffuse) < n else None
        prior = kf.Diffuse(n, states=diffuse, mean=c["a1"], cov=others)
    model = kf.Model(
        kf.LinearDynamics(c["T"], c["R"] @ c["Q"] @ c["R"].T, offset=c["c"]),
        kf.LinearSensor(c["Z"], c["H"], offset=c["d"]),
        prior,
    )
    keep = "predicted_mean", "filtered_mean"
    header, *rows = csv.reader((data / "kfas" / case["file"]).read_text().splitlines())

    def columns(prefix):
        at = [i for i, label in enumerate(header) if label.rstrip("0123456789") == prefix]
        return np.array([[row[i].replace("NA", "") or "nan" for i in at] for row in rows], float)

    # Missing steps at the end change nothing, and let the cases share compilations.
    y = np.pad(c["y"], ((0, 203 - len(c["y"])), (0, 0)), constant_values=np.nan)
    padded = smooth(model, y, None, kf.KF(), keep)
    fields = {name: np.asarray(getattr(padded, name))[: len(c["y"])] for name in padded.fields}
    return c, types.SimpleNamespace(log_likelihood=padded.log_likelihood, **fields), columns


@pytest.mark.parametrize("name", DIFFUSE)
def test_diffuse_cases(data, name):
    case, smoothed, columns = run(data, name)
    steps = len(case["y"])
    constant = np.log(2 * np.pi) / 2 * case["n_diffuse_scalar_obs"]
    assert_allclose(smoothed.log_likelihood, case["kfas_loglik"] - constant, rtol=1e-10)
    if "stata_loglik" in case:
        assert_allclose(smoothed.log_likelihood, case["stata_loglik"], rtol=1e-7)
    good = np.setdiff1d(np.arange(steps), case["bad_mean_rows"])
    close = {"rtol": 1e-8, "atol": 1e-10}
    assert_allclose(smoothed.predicted_mean[good], columns("a_")[good], **close)
    assert_allclose(smoothed.filtered_mean[good], columns("att_")[good], **close)
    assert_allclose(smoothed.mean[good], columns("alphahat_")[good], **close)
    cov = np.reshape(smoothed.cov, (steps, -1))
    if columns("V_").size:
        assert_allclose(cov, columns("V_")[:steps], **close)
    else:
        assert_allclose(cov.sum(1), columns("sumV")[:steps, 0], **close)


@pytest.mark.parametrize("name", ["smoothing", "smoothing2", "intercepts"])
def test_cases_with_a_wide_prior(data, name):
    case, smoothed, columns = run(data, name)
    assert_allclose(smoothed.log_likelihood, case["kfas_loglik"], rtol=1e-8)
    assert_allclose(smoothed.predicted_mean[1:], columns("a")[:-1], rtol=1e-6, atol=1e-8)
    assert_allclose(smoothed.mean, columns("alphahat"), rtol=1e-6, atol=1e-8)
    assert_allclose(np.linalg.det(smoothed.cov), columns("detV")[:, 0], rtol=1e-5)


def test_stata_autoregression_with_no_measurement_noise(data):
    _, smoothed, columns = run(data, "wpi1_ar3")
    assert_allclose(smoothed.predicted_mean, columns("sp")[1:], atol=1e-5)
    assert_allclose(smoothed.filtered_mean, columns("sf")[1:], atol=1e-5)
    assert_allclose(smoothed.mean, columns("sm")[1:], atol=1e-5)
