"""The file from which a long fit resumes: NumPy arrays in a zip archive, with no pickle."""

import os
import time
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._files import replacing
from kfjax._learning.monitor import Monitor
from kfjax._learning.objective import Objective, allowance
from kfjax._learning.verdict import Ending

VERSION = 1
_INTERVAL = 5.0  # seconds between writes
_KEYS = {"parameters", "best", "value", "current", "start", "history"}


class Checkpoint:
    """A listener that saves the monitor every few seconds."""

    def __init__(
        self, path: str | os.PathLike[str], objective: Objective, *, writes: bool = True
    ) -> None:
        self.writes = writes  # of several processes, all read and one writes
        self.path, self.objective, self.saved_at = Path(path), objective, time.monotonic()
        self.refused = False  # whether the latest write was
        parameters = objective.space.parameters
        self.parameters = np.array([f"{p.name} {p.start.shape}" for p in parameters])
        if not self.path.parent.is_dir():
            raise ValueError(f"checkpoint is {self.path}, but its folder does not exist.")

    def __call__(self, monitor: Monitor) -> None:
        if time.monotonic() - self.saved_at >= _INTERVAL:
            self.save(monitor)

    def save(self, monitor: Monitor) -> bool:
        """Whether it is saved. A refused write warns, and leaves the last file as it was."""
        if not self.writes:
            return True
        arrays: dict[str, Any] = {
            "kfjax_checkpoint": VERSION,
            "parameters": self.parameters,
            "best": monitor.best.x,
            "value": monitor.best.value,
            "current": monitor.current.x,
            "start": monitor.start,
            "history": monitor.history,
        }
        if (finished := monitor.finished) is not None:
            arrays |= {"finished": finished.point.x, "status": finished.status}
            arrays |= {"distance": finished.distance}
        arrays |= {f"state_{i}": _plain(leaf) for i, leaf in enumerate(monitor.state)}
        try:
            with replacing(self.path) as file:
                np.savez(file, **arrays)
            self.refused = False
        except OSError as error:
            if not self.refused:
                warnings.warn(
                    f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                    "The fit is not affected, and tries again.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self.refused = True
        self.saved_at = time.monotonic()
        return not self.refused

    def finish(self, monitor: Monitor) -> None:
        """Save the end of the fit. No later write would make up for this one, so try twice."""
        if not self.save(monitor) and not self.save(monitor):
            warnings.warn(
                f"The end of the fit is not in the checkpoint {self.path}, which still cannot be "
                "written. Keep the result with kfjax.save.",
                RuntimeWarning,
                stacklevel=3,
            )

    def restore(self, monitor: Monitor) -> None:
        """Put the monitor as it was saved, if the file exists."""
        if not self.path.exists():
            return
        saved, objective = self._read(), self.objective
        if not np.array_equal(saved["parameters"], self.parameters):
            raise self._refusal(f"is of a fit of {', '.join(saved['parameters'])}")
        # Scoring the saved point again tests the data, the functions and the penalty all at once.
        best = objective(saved["best"])
        if best.value.shape != saved["value"].shape or not np.all(
            np.isclose(best.value, saved["value"], 1e-7, np.nan_to_num(allowance(objective, best)))
        ):
            raise self._refusal("is of a fit with other data, or another model, method or penalty")
        monitor.best, monitor.current = best, objective(saved["current"])
        monitor.start, monitor.history = int(saved["start"]), saved["history"].tolist()
        monitor.state = [array for key, array in saved.items() if key.startswith("state_")]
        if "finished" in saved:
            finished = objective(saved["finished"])
            monitor.finished = Ending(finished, saved["status"], saved["distance"])

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                saved = {}
                for name in archive.namelist():
                    with archive.open(name) as member:
                        array = np.lib.format.read_array(member, allow_pickle=False)
                    saved[name.removesuffix(".npy")] = array
            version = int(saved["kfjax_checkpoint"])
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise self._refusal("is damaged, or is not a checkpoint") from error
        if version > VERSION:
            raise self._refusal(f"has format {version}, which needs a newer kfjax")
        if not saved.keys() >= _KEYS:
            raise self._refusal("is damaged")
        return saved

    def _refusal(self, complaint: str) -> ValueError:
        return ValueError(f"{self.path} {complaint}. Delete it, or give checkpoint another path.")


def _plain(leaf: Any) -> np.ndarray:
    """An array that NumPy can store. A random key is not kept, so only its shape matters."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.zeros(leaf.shape)
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biuf" else array.astype(float)
