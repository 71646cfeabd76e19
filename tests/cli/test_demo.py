import re
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_demo_recovers_the_truth_and_cuts_the_error(kfjax):
    result = kfjax("demo --flights 40")
    assert result.status == 0 and "Fitting" in result.err, result.err
    rows = re.findall(r"^  (?:drag|Q|R) \(.*\)(.*)", result.out, re.MULTILINE)
    assert len(rows) == 3
    for start, true, learned, error in (map(float, row.split()) for row in rows):
        assert abs(learned - true) < 3 * error < abs(start - true)
    readings, before, after = map(float, re.findall(r"([\d.]+) m$", result.out, re.MULTILINE))
    assert after < before < readings and after < readings / 3
    assert Path("kfjax-demo.png").read_bytes().startswith(b"\x89PNG")
