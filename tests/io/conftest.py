import numpy as np
import pytest

from kfjax import io


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Save text or bytes as a file and read it, by default with the columns id, t and x."""
    monkeypatch.chdir(tmp_path)

    def load(content, columns="x", name="in.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return io.read(name, columns, **{"id": "id", "time": "t", **options})

    return load


class Given:
    """Estimates with chosen values, so that a test knows what each row must hold."""

    _start_with_y = True

    def __init__(self, lengths, mean, cov=None, names=None, horizon=None, **more):
        mean = np.asarray(mean, float)
        cov = np.broadcast_to(
            np.eye(mean.shape[1]) if cov is None else cov, (*mean.shape, mean.shape[1])
        )
        self.held = {"mean": mean, "cov": cov, "std": np.sqrt(np.einsum("rii->ri", cov)), **more}
        self.lengths, self.names, self.fields = np.asarray(lengths), names, tuple(self.held)
        self.horizon = horizon

    def rows(self, field):
        return self.held[field]


@pytest.fixture
def given():
    return Given


@pytest.fixture
def echo():
    """The frame of estimates that equal the measurements."""
    return lambda table, **options: table.frame(
        Given(table.tracks.lengths, table.tracks.rows.y), **options
    )
