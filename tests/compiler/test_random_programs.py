"""A sample of the random programs. `campaign` runs as many as there is time for."""

import gc

import jax
import pytest
from jax.extend.core import Primitive

from kfjax._compiler import reader
from kfjax._compiler.decompositions import DECOMPOSITIONS
from kfjax._compiler.scalars import ELEMENTWISE
from tests.compiler.programs import COVERING, check


@pytest.fixture(scope="module")
def outcomes():
    """For each seed, its counts and the primitives that the reader met. Each is checked once."""
    known = {}

    def outcome(seed):
        if seed not in known:
            names, apply = set(), reader._apply

            def recording(graph, equation, *rest):
                names.add(equation.name)
                return apply(graph, equation, *rest)

            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(reader, "_apply", recording)
                known[seed] = check(seed), names
        return known[seed]

    yield outcome
    jax.clear_caches()


@pytest.mark.parametrize("seed", COVERING)
def test_a_random_program_gives_the_values_and_derivatives_of_jax(seed, outcomes):
    counts, _ = outcomes(seed)
    assert counts["values"] > 0 and counts["derivatives"] > 0


def test_the_sample_has_every_primitive_that_has_a_rule(outcomes):
    in_this_jax = {x.name for x in gc.get_objects() if issubclass(type(x), Primitive)}
    with_rules = {*ELEMENTWISE, *reader.RULES, *DECOMPOSITIONS} & in_this_jax
    assert len(with_rules) > 100
    assert with_rules - set().union(*(outcomes(seed)[1] for seed in COVERING)) == set()
