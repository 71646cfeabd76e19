"""One process's share of tracks that are spread over many devices or machines."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh


@dataclasses.dataclass(frozen=True, eq=False)
class Shard:
    """This process's own tracks, out of a set that is spread over a mesh of devices.

    It stands for `y`. The tracks, however many, are divided between this process's devices in the
    mesh. `filter`, `smooth` and `log_likelihood` give the results for just these tracks, and need
    no communication. `fit` learns from the tracks of all the processes, which must all call it.

    Args:
        y: A batch, or `Tracks`. For `fit` it may also be batches of `Tracks`.
        mesh: The devices. The default is all of them, in every process.
    """

    y: Any
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh, but is {self.mesh!r}.")
        if self.processes not in (1, jax.process_count()) or not self.devices:
            raise ValueError(
                "The mesh must have devices of this process alone, or of every process."
            )

    @property
    def devices(self) -> tuple[Any, ...]:
        """This process's devices in the mesh."""
        return tuple(jax.local_devices() if self.mesh is None else self.mesh.local_devices)

    @property
    def processes(self) -> int:
        """How many processes hold a share."""
        devices = jax.devices() if self.mesh is None else self.mesh.devices.flat
        return len({device.process_index for device in devices})

    def gather(self, values: Any) -> Any:
        """Each process's `values`, a pytree of arrays, along a new first axis. All must call it."""
        if self.processes == 1:
            return jax.tree.map(lambda x: np.asarray(x)[None], values)
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, values))
        # As bytes, so that one message carries them all and float64 survives without x64.
        sent = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
        rows = np.asarray(multihost_utils.process_allgather(sent))
        pieces = np.split(rows, np.cumsum([leaf.nbytes for leaf in leaves])[:-1], axis=1)
        gathered = [
            piece.copy().view(leaf.dtype).reshape(len(rows), *leaf.shape)
            for piece, leaf in zip(pieces, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, gathered)

    def sum(self, values: Any) -> Any:
        """The sum of each process's `values`, such as a likelihood and its gradient."""
        return jax.tree.map(lambda x: x.sum(0), self.gather(values))
