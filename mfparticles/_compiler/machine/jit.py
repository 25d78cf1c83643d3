"""Compile emitted functions for this processor, each distinct text once per process."""

import functools
import os
import threading
from collections.abc import Sequence

import llvmlite.binding as llvm

from ..._support import platform as _platform
from .child import in_child
from .emitter import Emitter

_LONG = 5000  # lines of IR, about a second's work for LLVM. A longer module is compiled in a child process
lock = threading.RLock()  # held across a fork, so that a child never inherits a compiler in mid-work
_platform.around_fork(lock.acquire, lock.release)

_addresses: dict[str, int] = {}
_engines: list[tuple[llvm.ExecutionEngine, llvm.ContextRef]] = []  # they own the machine code


def compilations() -> int:
    """Return how many modules this process has compiled."""
    return len(_engines)


def processor() -> tuple[str, str]:
    """Return the processor's name and features. Numba's environment variables for them apply here too."""
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if cpu else llvm.get_host_cpu_features().flatten())
    return cpu or llvm.get_host_cpu_name(), features


@functools.cache
def wide() -> bool:
    """Tell whether the processor has AVX-512's 32 registers. Emitted code may depend on that, but no result may."""
    return "+avx512f" in processor()[1]


@functools.cache
def fuses() -> bool:
    """Tell whether the processor is known to have a fused multiply-add, as x86 since 2013 and 64-bit ARM have."""
    return "+fma" in processor()[1].split(",") or llvm.get_process_triple().startswith(("aarch64", "arm64"))


def _machine(cpu: str, features: str) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _module(text: str, machine: llvm.TargetMachine, context: llvm.ContextRef) -> llvm.ModuleRef:
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
    module.verify()
    return module


def _object_code(text: str, cpu: str, features: str) -> bytes:
    machine, context = _machine(cpu, features), llvm.create_context()
    with _module(text, machine, context) as module:
        return bytes(machine.emit_object(module))


def _loaded(text: str) -> llvm.ExecutionEngine:
    """Return an engine that holds the machine code for this LLVM IR."""
    task = functools.partial(_object_code, text, *processor())
    code = (in_child(task) if text.count("\n") > _LONG else None) or task()
    machine, context = _machine(*processor()), llvm.create_context()
    engine = llvm.create_mcjit_compiler(_module("", machine, context), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append((engine, context))
    return engine


def addresses(functions: Sequence[Emitter]) -> list[int]:
    texts = [function.text("kernel") for function in functions]
    with lock:
        missing = {text: function for text, function in zip(texts, functions, strict=True) if text not in _addresses}
        if missing:
            declarations = sorted(set().union(*(function.declarations for function in missing.values())))
            bodies = [function.text(f"kernel{i}") for i, function in enumerate(missing.values())]
            engine = _loaded("\n".join([*declarations, *bodies]))
            _addresses.update({text: engine.get_function_address(f"kernel{i}") for i, text in enumerate(missing)})
        return [_addresses[text] for text in texts]
