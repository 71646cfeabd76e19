"""Latitude and longitude to metres and back, with a plane of its own for each track.

The plane is the azimuthal equidistant projection of WGS 84 about the track's centre: a point
lies at its geodesic distance from the centre, in the direction in which the geodesic sets out.
That is one geodesic problem per row, so all tracks go through pyproj together. The projection
has no seam at the date line or the poles, and stays finite for a fix anywhere on Earth.
"""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from pyproj import Geod

Column = Float[np.ndarray, " rows"]
Points = Float[np.ndarray, "rows 2"]
TrackOfRow = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class Planes:
    """The centre of each track, and the western end of the range that longitudes came in."""

    latitude: Float[np.ndarray, " tracks"]
    longitude: Float[np.ndarray, " tracks"]
    west: float

    @classmethod
    def around(cls, latitude: Column, longitude: Column, track: TrackOfRow) -> "Planes":
        """Centre each track on the median of its unit vectors, which no wild fix can drag away."""
        phi, lam = np.radians(latitude), np.radians(longitude)
        vectors = {"x": np.cos(phi) * np.cos(lam), "y": np.cos(phi) * np.sin(lam), "z": np.sin(phi)}
        frame = pl.DataFrame(vectors, nan_to_null=True).with_columns(track=track)
        x, y, z = frame.group_by("track").median().sort("track").drop("track").to_numpy().T
        west = 0.0 if np.any(longitude > 180) and not np.any(longitude < 0) else -180.0
        return cls(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)), west)

    def to_metres(self, latitude: Column, longitude: Column, track: TrackOfRow) -> Points:
        """East and north of the centre."""
        centre = self.longitude[track], self.latitude[track]
        azimuth, _, distance = _earth().inv(*centre, longitude, latitude)
        return distance[:, None] * _direction(azimuth)

    def to_degrees(self, points: Points, track: TrackOfRow) -> tuple[Column, Column]:
        """Latitude and longitude."""
        return self.locate(points, track)[:2]

    def locate(
        self, points: Points, track: TrackOfRow
    ) -> tuple[Column, Column, Float[np.ndarray, "rows 2 2"]]:
        """Latitude, longitude, and the Jacobian J from the plane to true east and north there.

        A step along the geodesic keeps its length and turns with it. A step across it shrinks
        by sin(c) / c, where c is the angle that the distance from the centre subtends.
        """
        east, north = np.asarray(points, np.float64).T
        azimuth, distance = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
        centre = self.longitude[track], self.latitude[track]
        longitude, latitude, arrival = _earth().fwd(
            *centre, azimuth, distance, return_back_azimuth=False
        )
        radius = _earth().b / (1 - _earth().es * np.sin(np.radians(centre[1])) ** 2)
        shrink = np.sinc(distance / radius / np.pi)
        J = np.einsum("ri,rj->rij", _direction(arrival), _direction(azimuth))
        J += np.einsum("r,ri,rj->rij", shrink, _direction(arrival + 90), _direction(azimuth + 90))
        return latitude, np.where(longitude < self.west, longitude + 360, longitude), J


@functools.cache
def _earth() -> "Geod":
    from pyproj import Geod  # slow to import, and most tables have no latitude

    return Geod(ellps="WGS84")


def _direction(azimuth: Column) -> Points:
    angle = np.radians(azimuth)
    return np.stack([np.sin(angle), np.cos(angle)], axis=-1)
