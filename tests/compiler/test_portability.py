"""Kernels for other machines than this one, and what happens where a kernel cannot run."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax._compiler import machine, self_check
from kfjax._compiler.machine import Target
from kfjax._compiler.native import Kernel
from kfjax._compiler.scalars import ELEMENTWISE
from kfjax._compiler.symbols import undefined_symbols
from kfjax._execution.tasks import Task
from tests.compiler import filters
from tests.compiler.operations import of_lax
from tests.compiler.running import IN_LANES, ONE_AT_A_TIME, kernel_of

AVX2 = "+avx,+avx2,+fma,+bmi,+bmi2"
TARGETS = {
    "AArch64 Linux": Target("aarch64-unknown-linux-gnu", "generic", "+neon"),
    "AArch64 macOS": Target("arm64-apple-darwin23.0.0", "apple-m1", ""),
    # On Windows itself, llvmlite adds the last part.
    "Windows": Target("x86_64-pc-windows-msvc-elf", "haswell", AVX2),
    "AVX2": Target("x86_64-unknown-linux-gnu", "haswell", AVX2),
    "SSE2": Target("x86_64-unknown-linux-musl", "x86-64", "+sse2"),
}
_C99 = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 expm1
    floor fma fmod lgamma log log1p log2 pow rint round sin sinh sqrt tan tanh trunc"""
STANDARD = {name + suffix for name in _C99.split() for suffix in ("", "f")} | {"memcpy", "memset"}


def results_with(make_kernel, model=filters.pendulum):
    """Those of a real filter and its gradient, by kernels that are made in this way."""
    kernels = []

    def kernel(task, variant):
        kernels.append(make_kernel(task.build, task.inputs, task.outputs, variant))
        return kernels[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Task, "kernel", functools.cache(kernel))
        found = filters.results(model)
    assert len(kernels) >= 2
    return found


@pytest.fixture(scope="module")
def real_programs():
    """The arguments of `Kernel` for a filter and its gradient."""
    programs = []
    results_with(lambda *args: programs.append(args) or Kernel(*args), filters.integrated_pendulum)
    return programs


@pytest.fixture(scope="module")
def reference():
    with kf.tuning(unroll=False):
        return filters.results(filters.pendulum)


def every_function(x, y, i):
    """All the arithmetic that LLVM might leave to a library."""
    found = []
    for a, b in ((x, y), (x.astype(np.float32), y.astype(np.float32))):
        unary = """floor ceil round sqrt cbrt exp exp2 expm1 log log1p sin tan asin sinh tanh asinh
            erf erfc lgamma digamma erf_inv"""
        found += [function(a) for function in of_lax(unary).values()]
        found += [function(a, b) for function in of_lax("max min rem pow atan2").values()]
        found += [jnp.round(a), a.max(), a.min(), a.astype(np.uint64), i.astype(a.dtype)]
    return found, i // (i + 1), x[i % 3], x.at[i % 3].add(y)


def assert_needs_only_standard_c(kernel):
    symbols = undefined_symbols(machine.object_code(kernel.text, kernel.target))
    probes = {"__chkstk"} if "windows" in kernel.target.triple else set()
    assert symbols - STANDARD - probes == set()
    return symbols


@pytest.mark.parametrize("name", TARGETS)
def test_a_filter_and_its_gradient_need_only_standard_c(name, real_programs):
    for program in real_programs:
        assert "sin" in assert_needs_only_standard_c(Kernel(*program, TARGETS[name]))


@pytest.mark.parametrize("name", TARGETS)
def test_every_function_needs_only_standard_c(name):
    for variant, size in ((IN_LANES, 1), (ONE_AT_A_TIME, 1), (ONE_AT_A_TIME, 33)):
        x = np.ones((1, size))
        args = x, x, x.astype(np.uint64)
        kernel = kernel_of(every_function, *args, variant=variant, target=TARGETS[name])[0]
        assert "erfc" in assert_needs_only_standard_c(kernel)


@pytest.mark.parametrize("name", ["AVX2", "SSE2"])
def test_code_for_an_older_processor_gives_the_results_of_the_reference(name, reference):
    host, target = machine.host(), TARGETS[name]
    if not set(target.features.split(",")) <= set(host.features.split(",")):
        pytest.skip(f"this machine cannot run {name}")
    means, slope = results_with(lambda *args: Kernel(*args, target._replace(triple=host.triple)))
    np.testing.assert_allclose(means, reference[0], rtol=1e-9)
    np.testing.assert_allclose(slope, reference[1], rtol=1e-9)


def test_no_kernel_allocates_on_the_stack(real_programs):
    """But for the few words that XLA's functions and the floating-point mode take."""
    for program in real_programs:
        allocations = re.findall(r"alloca (.*)", Kernel(*program).text)
        assert allocations and set(allocations) <= {"i32", "[5 x i64]"}


@pytest.mark.parametrize("variant", [IN_LANES, ONE_AT_A_TIME])
def test_the_stack_frames_do_not_grow_with_the_arrays(variant):
    def loss(x):
        return lax.scan(lambda c, row: (jnp.tanh(c * row) + c[::-1], None), x[0], x)[0].sum()

    def frame_bytes(size):
        target = TARGETS["AVX2"]
        kernel = kernel_of(jax.grad(loss), np.ones((1, size, size)), variant=variant, target=target)
        module = machine._llvm().parse_assembly(kernel[0].text)
        assembly = machine._target_machine(target).emit_assembly(module)
        return sum(map(int, re.findall(r"subq\s+\$(\d+), %(?:rsp|r11)", assembly)))

    assert 0 < frame_bytes(300) < 4096
    assert 0 < frame_bytes(2000) < 4096


def fresh_model(scale):
    """No other test has compiled it."""
    dynamics = kf.Dynamics(lambda x: scale * lax.erf(x), Q=1.0)
    return kf.Model(dynamics, kf.LinearSensor([1.0], R=1.0), kf.Gaussian([0.0], 1.0))


def assert_falls_back(model, reason):
    y, outcomes, kernel = np.linspace(0, 1, 12).reshape(4, 3, 1), [], Task.kernel
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Task, "kernel", lambda *x: outcomes.append(kernel(*x)) or outcomes[-1])
        found = kf.log_likelihood(model, y)
    assert outcomes and set(outcomes) == {reason}
    with kf.tuning(unroll=False):
        np.testing.assert_array_equal(found, kf.log_likelihood(model, y))
    assert np.isfinite(found).all()


def test_an_unresolved_symbol_ends_in_the_fallback(monkeypatch):
    def unknown(_, x):
        return x.scope.graph.node("call", (x,), x.dtype, detail="no_such_function")

    monkeypatch.setitem(ELEMENTWISE, "erf", unknown)
    assert_falls_back(fresh_model(0.71), "the C library here has no no_such_function")


def test_a_failed_check_of_the_machine_ends_in_the_fallback(monkeypatch):
    monkeypatch.setattr(self_check, "_expected", lambda: 1234.5)
    monkeypatch.setattr(self_check, "_is_machine_sound", self_check._is_machine_sound.__wrapped__)
    reason = "compiled code failed its check against NumPy on this machine"
    assert_falls_back(fresh_model(0.72), reason)


def test_a_failed_check_of_foreign_calls_ends_in_the_fallback(request, monkeypatch):
    model, y = fresh_model(0.73), np.ones((4, 3, 1))
    expected = kf.log_likelihood(model, y)
    assert (
        "custom_call @kfjax_" in jax.jit(lambda y: kf.log_likelihood(model, y)).lower(y).as_text()
    )
    monkeypatch.setattr(self_check, "_expected", lambda: 1234.5)
    self_check.check_foreign_calls.cache_clear()
    request.addfinalizer(self_check.check_foreign_calls.cache_clear)
    jax.clear_caches()
    lowered = jax.jit(lambda y: kf.log_likelihood(model, y)).lower(y)
    assert "custom_call @kfjax_" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(y), expected, rtol=1e-12)
