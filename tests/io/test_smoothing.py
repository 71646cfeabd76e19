"""From a table through real estimates and back."""

import numpy as np
import pandas as pd
import pyproj

import kfjax as kf
from kfjax import io


def test_a_steady_course_across_the_date_line_is_smoothed_and_forecast():
    earth = pyproj.Geod(ellps="WGS84")
    seconds = np.array([0, 60, 180, 240, 0, 120, 180])
    boats = np.array([0, 0, 0, 0, 1, 1, 1])
    start = np.array([[179.99, -17, 90], [10, 60, 0]])
    lon, lat, _ = earth.fwd(*start[boats].T, 10.0 * seconds)
    noon = pd.Timestamp("2024-05-01 12:00", tz="Pacific/Fiji")
    truth = pd.DataFrame(
        {"boat": boats, "t": noon + pd.to_timedelta(seconds, "s"), "lat": lat, "lon": lon}
    ).iloc[[3, 5, 0, 6, 2, 4, 1]]
    seen = truth.copy()
    seen.loc[1, ["lat", "lon"]] = np.nan

    table = io.read(seen, id="boat", time="t", latitude="lat", longitude="lon")
    model = kf.Model(
        kf.ContinuousDynamics(np.eye(4, k=2), Q=1e-4, G=np.eye(4)[:, 2:]),
        kf.LinearSensor(np.eye(2, 4), R=1.0),
        kf.Gaussian(np.zeros(4), 1e8),
    )
    estimates = kf.smooth(model, table.tracks)
    result = table.frame(estimates, rates=True)
    pd.testing.assert_frame_equal(result[truth.columns], truth, rtol=0, atol=1e-8)
    velocities = np.array([[10, 0], [0, 10]])[truth["boat"]]
    np.testing.assert_allclose(result[["east_rate", "north_rate"]], velocities, atol=2e-3)
    np.testing.assert_allclose(result.loc[[0, 1, 2, 3], "east_std"], estimates[0].std[:, 0])

    ahead = table.frame(kf.forecast(model, table.tracks, [60]))
    assert list(ahead["t"] - noon) == list(pd.to_timedelta([300, 240], "s"))
    lon, lat, _ = earth.fwd(*start.T, np.array([3000.0, 2400]))
    np.testing.assert_allclose(ahead[["lat", "lon"]], np.c_[lat, lon], rtol=0, atol=1e-8)
