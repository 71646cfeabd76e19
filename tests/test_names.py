"""The public names follow one set of rules."""

import inspect

import pytest

import kfjax as kf

TOPICS = kf.design, kf.diagnostics, kf.io, kf.models, kf.plot, kf.transforms
SYNONYMS = {"probability": "level", "confidence": "level", "rtol": "tolerance", "start": "initial"}


@pytest.mark.parametrize("module", [kf, *TOPICS], ids=lambda module: module.__name__)
def test_one_thing_has_one_name(module):
    for name in module.__all__:
        thing = getattr(module, name)
        arguments = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
        assert not SYNONYMS.keys() & arguments.parameters.keys(), name


def test_topics_export_only_the_classes_that_users_build_catch_or_pass_on():
    classes = {n for topic in TOPICS for n in topic.__all__ if inspect.isclass(getattr(topic, n))}
    assert classes == {"KalmanBucy", "SteadyStateKF", "TrackerGains", "Table", "TableError"}
