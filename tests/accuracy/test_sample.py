"""A sample of the campaign: each answer is right to the stated tolerance, or is a fault."""

import pytest

from tests.accuracy import campaign, cases

# These families share their shapes, and so their compiled programs.
FAMILIES = ["arima", "regression", "compartments"]


def verdicts(families, count, form, dtype, parts):
    found = []
    for name in cases.names(count, families):
        case = cases.build(name)
        judge = campaign.judge_for(case, dtype, gradients="gradient" in parts)
        if judge.representable and case.system.diffuse in (0, 4):
            found += campaign.check(case, judge, form, dtype, parts)
    return found


def assert_honest(found, share_right):
    assert [str(verdict) for verdict in found if verdict.status == "WRONG"] == []
    assert sum(verdict.status == "right" for verdict in found) >= share_right * len(found) > 0


def test_the_default_form():
    assert_honest(verdicts(FAMILIES, 45, "joseph", "f8", campaign.PARTS[:3]), 0.8)


@pytest.mark.slow
def test_a_factored_form_with_its_gradients():
    assert_honest(verdicts(FAMILIES, 30, "sqrt", "f8", campaign.PARTS), 1)


@pytest.mark.slow
def test_float32():
    assert_honest(verdicts(["arima", "compartments"], 40, "joseph", "f4", campaign.PARTS[:3]), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form", "dtype"), [("regression-91", "standard", "f8"), ("kinematic-46", "ud", "f4")]
)
def test_cases_whose_rounding_is_hard_to_see(name, form, dtype):
    case = cases.build(name)
    judge = campaign.judge_for(case, dtype, gradients=False)
    found = campaign.check(case, judge, form, dtype, campaign.PARTS[:3])
    assert [str(verdict) for verdict in found if verdict.status == "WRONG"] == []
