import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest

from kfjax import io

EARTH = pyproj.Geod(ellps="WGS84")
POSITION = {"latitude": "lat", "longitude": "lon"}


def read(lat, lon, id=0, **options):
    frame = pl.DataFrame({"lat": lat, "lon": lon, "id": id}, strict=False)
    return io.read(frame, id="id", **POSITION, **options)


def test_steps_keep_their_length_anywhere_on_earth(echo):
    # Across the date line, over the pole, across Greenwich, and in Sydney.
    starts = [(179.99, -17, 80), (30, 89.99, 0), (-0.01, 51, 100), (151, -34, 200)]
    distances = np.arange(5) * 1000.0
    fixes = [EARTH.fwd(*(np.full(5, float(v)) for v in start), distances) for start in starts]
    lon, lat, _ = np.concatenate(fixes, axis=1)
    table = read(lat, lon, np.repeat(np.arange(4), 5))
    for metres in table.tracks.values:
        np.testing.assert_allclose(np.hypot(*np.diff(metres, axis=0).T), 1000, rtol=1e-7)
    np.testing.assert_allclose(echo(table)["lat", "lon"], np.c_[lat, lon], atol=1e-8, rtol=0)
    np.testing.assert_allclose(table.degrees(table.tracks.rows.y), [lat, lon], atol=1e-8, rtol=0)
    np.testing.assert_allclose(table.degrees(table.tracks.values[3], 3), [lat[15:], lon[15:]])


@pytest.mark.parametrize("wild", [(0, 0), (-50.0, 179.0), (50, 54.83)])
def test_a_wild_fix_does_not_move_the_centre(wild):
    table = read([wild[0], 50, 50, 50, 50.01], [wild[1], -1, -1, -1, -1.01])
    plane = pyproj.Proj(proj="aeqd", lat_0=50, lon_0=-1, ellps="WGS84")
    expected = [plane(*wild[::-1]), (0, 0), (0, 0), (0, 0), plane(-1.01, 50.01)]
    np.testing.assert_allclose(table.tracks.rows.y[1:], expected[1:], atol=1e-6)
    np.testing.assert_allclose(np.hypot(*table.tracks.rows.y[0]), np.hypot(*expected[0]))


def test_rates_and_deviations_are_along_true_east_and_north(given):
    table = read([12.0, 30, 62], [-30.0, -75, -10])
    points = table.tracks.rows.y
    assert np.hypot(*points.T).max() > 3.5e6

    def ground(step):
        """The metres east and north covered by a small step in the plane."""
        (lat, lon), (lat2, lon2) = table.degrees(points), table.degrees(points + step)
        azimuth, _, distance = EARTH.inv(lon, lat, lon2, lat2)
        return np.c_[distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))]

    J = np.stack([ground(np.array([[1.0, 0]])), ground(np.array([[0, 1.0]]))], axis=-1)
    root = np.random.default_rng(0).normal(size=(4, 4))
    P, velocity = root @ root.T, np.array([8.0, -3.0])
    result = table.frame(given([3], np.c_[points, np.tile(velocity, (3, 1))], P), rates=True)
    np.testing.assert_allclose(result["east_rate", "north_rate"], J @ velocity, atol=5e-3)
    for block, suffix in ((P[:2, :2], "std"), (P[2:, 2:], "rate_std")):
        expected = np.sqrt(np.einsum("rii->ri", J @ block @ J.mT))
        np.testing.assert_allclose(result[f"east_{suffix}", f"north_{suffix}"], expected, rtol=1e-3)


def test_longitudes_come_back_in_their_own_range(echo):
    np.testing.assert_allclose(echo(read([0, 0], [179.0, 181]))["lon"], [179, 181])


def test_missing_and_impossible_positions(echo):
    with pytest.raises(io.TableError, match=r"row 1, column 'lat': '91' .*missing='91'"):
        read([50, 91], [1, 181])
    table = read([50, 91, None], [1, 181, None], [0, 0, 1], missing=91)
    np.testing.assert_allclose(echo(table)["lon"], [1, np.nan, np.nan])
    assert "only one coordinate" in table.notes[0]


def test_the_ships(data, echo):
    path = data / "ships" / "solent_ais.csv"
    position = {"latitude": "Latitude_degrees", "longitude": "Longitude_degrees"}
    table = io.read(path, id="MMSI", time="Time", **position)
    assert (len(table.tracks), table.tracks.lengths.max(), table.notes) == (91, 1138, ())
    far = np.flatnonzero(np.hypot(*table.tracks.rows.y.T) > 50e3)
    result, source = echo(table), pl.read_csv(path, schema_overrides={"MMSI": pl.String})
    assert result["MMSI"][table.order[far]].to_list() == ["245188000"]
    assert result["MMSI", "Time"].equals(source["MMSI", "Time"])
    for name in position.values():
        np.testing.assert_allclose(result[name], source[name], atol=1e-10, rtol=0)


def test_the_storms(data):
    path, when = data / "storms" / "storms.csv", ["year", "month", "day", "hour"]
    options = {"id": ["name", "year"], "time": when, "latitude": "lat", "longitude": "long"}
    storms = pd.read_csv(path)
    table = io.read(storms, "category", **options)
    assert len(table.tracks) == storms.groupby(["name", "year"]).ngroups
    seconds = (pd.to_datetime(storms[when]) - pd.Timestamp(0)).dt.total_seconds()
    np.testing.assert_array_equal(table.tracks.rows.t, seconds[table.order])
    from_file = io.read(path, "category", **options)
    np.testing.assert_array_equal(from_file.tracks.rows.y, table.tracks.rows.y)
