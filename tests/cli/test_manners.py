"""Help, errors and interrupts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import kfjax as kf
from kfjax import models


def test_help_has_examples_and_loads_no_numerical_library():
    script = (
        "import sys; from kfjax._cli import main\n"
        "for command in ([], ['smooth'], ['filter'], ['forecast'], ['fit'], ['demo']):\n"
        "    assert main([*command, '--help']) == 0\n"
        "assert not {'jax', 'numpy', 'polars', 'matplotlib'} & set(sys.modules)"
    )
    root = Path(kf.__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert run.returncode == 0 and run.stdout.count("Examples:") == 6, run.stderr
    run = subprocess.run([sys.executable, "-m", "kfjax", "smoth"], capture_output=True, cwd=root)
    assert run.returncode == 2 and b"smooth" in run.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("smooth in.csv --columns x", "Missing option '-o'"),
        ("smooth in.csv --colums x -o out.csv", "--columns"),
        ("smooth in.csv -o out.csv", "--columns"),
        ("smooth none.csv --columns x -o out.csv", "none.csv: No such file"),
        ("smooth in.csv --columns hieght -o out.csv", "'height'"),
        ("smooth in.csv --columns x --time day -o out.csv", "--date-order=dmy"),
        ("smooth in.csv --columns height -o out.csv", "row 3, column 'height': 'tall'"),
        ("smooth in.csv --columns blank -o out.csv -q", "no readings in blank"),
        ("smooth in.csv --columns x -o in.csv", "never overwritten"),
        ("fit in.csv --columns x -o in.csv", "never overwritten"),
        ("fit in.csv --columns x --model ab.json -o ab.json", "never overwritten"),
        ("smooth in.csv --columns x -o out.doc", ".parquet"),
        ("smooth in.csv --columns x -o no/out.csv", "does not exist"),
        ("smooth in.csv --columns x -o out.csv --plot map.doc", ".png"),
        ("smooth in.csv --columns x --id id -o out.csv --plot a.png --plot-track 7", "'007'"),
        ("smooth in.csv --columns x -o out.csv --model randomwalk", "Did you mean random-walk?"),
        ("smooth in.csv --columns x -o out.csv --model in.csv", "is not a model"),
        ("smooth in.csv --columns x -o out.csv --model ab.json", "measures a, b"),
        ("forecast in.csv --columns x -o out.csv --interval 2", "needs --time"),
        ("forecast in.csv --columns x --time x -o out.csv --interval nan", "above zero"),
        ("demo --plot no/demo.png", "does not exist"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(kfjax, line, words):
    text = "id,day,x,height,blank\n007,03/04/2024,1,2,\n007,04/04/2024,2,tall,\n"
    Path("in.csv").write_text(text)
    motion = models.random_walk(["a", "b"], 1.0)
    kf.save(models.start(motion, models.position(motion, 1.0)), "ab.json")
    result = kfjax(line)
    last = result.err.splitlines()[-1]
    assert result.status and last.startswith("Error: ") and words in last
    assert len(result.err.splitlines()) <= 2 and not result.out
    assert sorted(os.listdir()) == ["ab.json", "in.csv"] and Path("in.csv").read_text() == text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("during", ["kfjax._learning.monitor.Monitor.record", "os.fsync"])
def test_a_signal_leaves_the_old_output_and_nothing_else(kfjax, monkeypatch, number, during):
    Path("in.csv").write_text("x\n3\n5\n4\n")
    Path("out.csv").write_text("old")
    monkeypatch.setattr(during, lambda *_: signal.raise_signal(number))
    before = signal.signal(number, signal.default_int_handler)  # a background job ignores SIGINT
    try:
        result = kfjax("smooth in.csv --columns x -o out.csv -q")
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert result == (128 + number, "", "Error: Interrupted.\n")
    assert sorted(os.listdir()) == ["in.csv", "out.csv"] and Path("out.csv").read_text() == "old"
