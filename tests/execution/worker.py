"""One of two processes, on the loopback interface alone. Arguments: rank, port, folder, fate."""

import itertools
import json
import os
import sys
from pathlib import Path

import jax
import numpy as np

import kfjax as kf
from kfjax._learning import checkpoint as saving


def model(Q, R):
    return kf.Model(kf.LinearDynamics(0.9, Q), kf.LinearSensor(1, R), kf.Gaussian(0, 1))


def tracks(which):
    """Seven ragged tracks in all. A process makes only its own."""
    noise = [np.random.default_rng(i).normal(size=(2, 20 + i)) for i in which]
    return kf.Tracks([w.cumsum() + v for w, v in noise])


def results(y, total, **options):
    score = jax.value_and_grad(lambda p: kf.log_likelihood(model(*p), y).sum())
    fitted = kf.fit(model(kf.Positive(30.0), kf.Positive(0.01)), y, **options)
    value, gradient = total(score(np.array([0.7, 1.3])))
    numbers = [value, *gradient, *fitted.params.values(), *fitted.stderr.values()]
    return {"numbers": [float(x) for x in numbers], "history": fitted.history.tolist()}


def join(rank, port):
    # By default the coordinator would listen on every interface.
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=60,
    )


def main(rank, port, folder, fate):
    kf.setup(cores=2)
    join(rank, port)
    shard = kf.Shard(tracks([range(3), range(3, 7)][rank]))
    checkpoint, calls = folder / "fit.npz", itertools.count()

    def penalty(params):
        if fate == "dies" and rank == 1 and checkpoint.exists() and next(calls) == 5:
            os._exit(9)
        return 0.0

    saving._INTERVAL = 0
    found = results(shard, shard.sum, checkpoint=checkpoint, penalty=penalty)
    (folder / f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4])
