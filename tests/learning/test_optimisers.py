import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests.learning.levels import best_level, each, level, unknown_level, variances, walks

Y = walks(0, 100)
BATCH = walks(1, 6, 60)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.sgd(2.0),
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True)),
    ],
    ids=["adam", "sgd", "lbfgs", "backtracking"],
)
def test_optax_optimisers_stop_at_the_optimum(optimizer):
    fitted = kf.fit(unknown_level(), Y, optimizer=optimizer)
    errors = np.array(list(fitted.stderr.values()))
    assert fitted.converged and len(fitted.history) < 500
    assert (abs(variances(fitted) - best_level(Y)) < 0.011 * errors).all()


def test_optax_fits_each_track_apart():
    fitted = kf.fit(level(each(1.0, 6), each(1.0, 6)), BATCH[..., None], optimizer=optax.adam(0.1))
    assert_allclose(variances(fitted).T, [best_level(y) for y in BATCH], rtol=0.01)


def test_a_wild_learning_rate_returns_the_best_finite_values():
    with pytest.warns(kf.NumericalWarning, match="did not converge"):
        fitted = kf.fit(level(kf.Real(3.0), kf.Real(3.0)), Y, optimizer=optax.sgd(1e4))
    assert np.isfinite(fitted.history).all()
    assert fitted.log_likelihood == fitted.history.max()


def test_a_plateau_is_not_taken_for_an_optimum():
    with pytest.warns(kf.NumericalWarning, match="plateau"):
        fitted = kf.fit(unknown_level(1.0, 1e-9), Y, optimizer=optax.sgd(1.0))
    assert np.isnan(fitted.stderr["dynamics.Q"])
    assert_allclose(variances(kf.fit(fitted.model, Y)), best_level(Y), rtol=1e-4)


def test_minibatches_of_ragged_tracks_reach_the_optimum_of_all():
    tracks = [walks(i, 10 + 2 * i) for i in range(23)]
    best, data = best_level(*tracks), kf.Tracks(tracks)
    assert_allclose(variances(kf.fit(unknown_level(), data, batch_size=5)), best, rtol=1e-4)
    adam = optax.adam(optax.exponential_decay(0.1, 50, 0.3))
    fitted = kf.fit(unknown_level(), data, batch_size=5, optimizer=adam, tolerance=0.1)
    assert_allclose(variances(fitted), best, rtol=0.02)


def test_minibatches_give_each_track_its_own_value():
    model, y = level(each(1.0, 6), kf.Positive(1.0)), BATCH[..., None]
    whole, dealt = kf.fit(model, y), kf.fit(model, y, batch_size=4)
    assert_allclose(dealt.params["dynamics.Q"], whole.params["dynamics.Q"], rtol=1e-5)


def interrupting(calls):
    count = iter(range(10**6))

    def penalty(params):
        if next(count) == calls:
            raise KeyboardInterrupt
        return jnp.zeros(())

    return penalty


def test_an_interrupt_gives_the_best_so_far_and_the_fit_carries_on(tmp_path):
    model, path = unknown_level(1e4, 1e4), tmp_path / "fit.npz"
    with pytest.warns(kf.NumericalWarning, match="interrupted"):
        stopped = kf.fit(model, Y, penalty=interrupting(9), checkpoint=path)
    assert not stopped.converged
    assert stopped.history[0] < stopped.log_likelihood == stopped.history.max()
    resumed = kf.fit(model, Y, checkpoint=path)
    assert_array_equal(resumed.history[: len(stopped.history)], stopped.history)
    for fitted in (resumed, kf.fit(stopped.model, Y)):
        assert_allclose(variances(fitted), best_level(Y), rtol=1e-4)
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_restores_the_state_of_the_optimiser(tmp_path):
    options = {"optimizer": optax.adam(0.1), "checkpoint": tmp_path / "fit.npz"}
    with pytest.warns(kf.NumericalWarning, match="max_steps"):
        kf.fit(unknown_level(), Y, max_steps=7, **options)
    resumed = kf.fit(unknown_level(), Y, **options)
    straight = kf.fit(unknown_level(), Y, optimizer=optax.adam(0.1))
    assert_allclose(resumed.history[:25], straight.history[:25], rtol=1e-12)


def test_a_checkpoint_remembers_the_starts_that_are_done(tmp_path):
    options = {"starts": [{"sensor.R": 1e9}], "checkpoint": tmp_path / "fit.npz"}
    first = kf.fit(unknown_level(), Y, max_steps=12, **options)
    again = kf.fit(unknown_level(), Y, max_steps=0, **options)
    assert again.converged and again.params == first.params


def test_a_checkpoint_of_anything_else_is_refused(tmp_path):
    path = tmp_path / "fit.npz"
    kf.fit(unknown_level(), Y, checkpoint=path)
    with pytest.raises(ValueError, match="other data"):
        kf.fit(unknown_level(), Y[::-1], checkpoint=path)
    with pytest.raises(ValueError, match="is of a fit of dynamics"):
        kf.fit(level(kf.Real(1.0, name="q"), kf.Real(1.0)), Y, checkpoint=path)
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole.replace(b"<f8", b"<f4")):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            kf.fit(unknown_level(), Y, checkpoint=path)
    np.savez(path, kfjax_checkpoint=2)
    with pytest.raises(ValueError, match="newer kfjax"):
        kf.fit(unknown_level(), Y, checkpoint=path)
