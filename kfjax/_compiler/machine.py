"""From LLVM IR to machine code in this process, by way of llvmlite."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from kfjax._compiler import cache
from kfjax._compiler.graph import Unsupported
from kfjax._compiler.runtime import ARCHITECTURES
from kfjax._compiler.symbols import undefined_symbols

_lock = threading.Lock()  # for the engine, which threads share


class Target(NamedTuple):
    """A kind of processor, in LLVM's words."""

    triple: str
    cpu: str
    features: str

    @property
    def architecture(self) -> str:
        return self.triple.split("-")[0].replace("arm64", "aarch64")

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        if "+avx512f" in features:
            return 64
        return 32 if "+avx" in features else 16

    @property
    def attributes(self) -> str:
        """Of every function. LLVM would otherwise use only half of a 512-bit register."""
        bits = 8 * self.vector_bytes
        widths = f'"min-legal-vector-width"="{bits}" "prefer-vector-width"="{bits}"'
        # Windows probes a large frame with its own `__chkstk`, and would take this for a name.
        probes = "" if "windows" in self.triple else '"probe-stack"="inline-asm"'
        return f"attributes #0 = {{ noinline nounwind {widths} {probes} }}"


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Target:
    llvm = _llvm()
    features = llvm.get_host_cpu_features().flatten()
    target = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    if target.architecture not in ARCHITECTURES:
        raise Unsupported(f"there is no code generator for {target.architecture}")
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise Unsupported("this system lets no process run code that it has made") from error
    return target


def _target_machine(target: Target) -> Any:
    """The graph is already simplified, so LLVM runs only its code generator."""
    kind = _llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(target.cpu, target.features, opt=1, jit=True)


def object_code(text: str, target: Target) -> bytes:
    machine = _target_machine(target)
    module = _llvm().parse_assembly(text, _llvm().create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


class Code(NamedTuple):
    """Machine code, which stays in memory because XLA never forgets a handler."""

    name: str  # the same for the same code, in any process
    work: Callable[[Any], None]
    handler: int  # its address
    engine: Any


_loaded: dict[str, Code] = {}


def _check_symbols(code: bytes) -> None:
    """LLVM would end the process at one that it cannot find. It looks once an engine exists."""
    missing = sorted(x for x in undefined_symbols(code) if not _llvm().address_of_symbol(x))
    if missing:
        raise Unsupported(f"the C library here has no {', '.join(missing)}")


def load(text: str, target: Target) -> Code:
    """The compiled module: from this process, from the cache on disk, or else from LLVM."""
    llvm = _llvm()
    identity = repr((llvm.llvm_version_info, target)) + text
    name = "kfjax_" + hashlib.sha256(identity.encode()).hexdigest()[:40]
    with _lock:
        if name not in _loaded:
            code = cache.read(name)
            if code is None:
                code = object_code(text, target)
                cache.write(name, code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(target))
            _check_symbols(code)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            work, handler = map(engine.get_function_address, ("work", "handler"))
            _loaded[name] = Code(
                name, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(work), handler, engine
            )
        return _loaded[name]
