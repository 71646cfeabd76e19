"""Estimates as named columns."""

from collections.abc import Sequence

import numpy as np

from kfjax._execution.estimates import Estimates, may_start_with_y
from kfjax.io._geography import Planes, TrackOfRow


def state_columns(
    estimates: Estimates,
    measured: Sequence[str],
    names: Sequence[str | None] | None,
    rates: bool,
    planes: Planes | None,
    position: Sequence[str],
    track: TrackOfRow,
) -> list[tuple[str, np.ndarray]]:
    """The means, the standard deviations and the outlier flag, with the tracks end to end."""
    mean, std = (list(estimates.rows(field).T) for field in ("mean", "std"))
    if names is None and not may_start_with_y(estimates):
        if rates:
            raise ValueError(
                "The sensor is not known to read just the first states, so these cannot be named "
                "after the measured columns and their rates. Leave rates out, or pass names=."
            )
        measured = ()
    names = _state_names(estimates.names, len(mean), measured, names, rates)
    titles = list(names)
    shown = [i for i, name in enumerate(names) if name is not None]

    if planes is not None:
        if "east" not in names or "north" not in names:
            raise ValueError(
                "To give latitude and longitude, two states must be named 'east' and 'north', "
                f"but the names are {names}."
            )
        east, north = names.index("east"), names.index("north")
        latitude, longitude, J = planes.locate(np.stack([mean[east], mean[north]], axis=1), track)
        cov = estimates.rows("cov")
        for i, j in _compass_pairs(names):
            # A vector v in the plane is J v on the ground, with covariance J P J'.
            P = cov[:, [[i], [j]], [[i, j]]]
            mean[i], mean[j] = np.einsum("rij,rj->ir", J, np.stack([mean[i], mean[j]], axis=1))
            std[i], std[j] = np.sqrt(np.maximum(np.einsum("rij,rjk,rik->ir", J, P, J), 0))
        mean[north], mean[east] = latitude, longitude
        titles[north], titles[east] = position

    columns = [(str(titles[i]), mean[i]) for i in shown]
    columns += [(f"{names[i]}_std", std[i]) for i in shown]
    if "outlier" in estimates.fields:
        columns.append(("outlier", estimates.rows("outlier")))
    return columns


def _state_names(
    own: Sequence[str] | None,
    n: int,
    measured: Sequence[str],
    names: Sequence[str | None] | None,
    rates: bool,
) -> list[str | None]:
    if names is not None:
        if isinstance(names, str) or len(names) != n:
            raise ValueError(f"names must have an entry for each of the {n} states, not {names!r}.")
        if rates:
            raise ValueError("Pass either names or rates: names already names every state.")
        return list(names)
    leading = [*measured, *(f"{name}_rate" for name in measured if rates)]
    if len(leading) > n:
        raise ValueError(
            f"The estimates have {n} state(s), too few to be called {leading}. Pass names=."
        )
    for i, name in enumerate(leading):
        if own and name in own and own[i] != name:
            raise ValueError(
                f"State {i} would be called {name!r} after the measured columns, but the model "
                f"calls it {own[i]!r}. Pass names={list(own)}."
            )
    return [*leading, *(own[i] if own else f"state_{i}" for i in range(len(leading), n))]


def _compass_pairs(names: list[str | None]) -> list[tuple[int, int]]:
    """The indices of the states that are the east and north components of one vector."""
    return [
        (i, names.index(partner))
        for i, name in enumerate(names)
        if name is not None
        and name.partition("_")[0] == "east"
        and (partner := "north" + name.removeprefix("east")) in names
    ]
