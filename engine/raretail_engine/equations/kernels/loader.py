"""Compiles kernels with numba's LLVM, and keeps their object code on disk.

numba's own cache cannot hold generated functions. An object file needs no source and no pickle, and is
written by a rename, so processes can share the folder without a lock.
"""

import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir

from raretail_engine.version import cache_folder

Emitter = Callable[..., None]
_DIGEST_BYTES = 32
_compiling = threading.Lock()


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    def machine(self) -> Any:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        llvm.initialize_native_asmparser()
        return llvm.Target.from_triple(self.triple).create_target_machine(self.cpu, self.features, opt=3, jit=True)


@cache
def host() -> Target:
    """This machine, unless numba's variables name another CPU."""
    llvm.initialize_native_target()
    if cpu := os.environ.get("NUMBA_CPU_NAME"):
        return Target(llvm.get_process_triple(), cpu, os.environ.get("NUMBA_CPU_FEATURES", ""))
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def optimised(target: Target, emit: Emitter, *inputs: object) -> Any:
    machine = target.machine()
    source = ir.Module()
    source.triple = target.triple
    source.data_layout = str(machine.target_data)
    emit(source, *inputs)
    module = llvm.parse_assembly(str(source), llvm.create_context())
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def _object_code(emit: Emitter, inputs: tuple[object, ...]) -> bytes:
    path = cache_folder() / (hashlib.sha256(repr((host(), emit.__name__, inputs)).encode()).hexdigest() + ".kernel")
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    code: bytes = host().machine().emit_object(optimised(host(), emit, *inputs))
    with contextlib.suppress(OSError):  # A full disk costs only the next compilation.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
    return code


class Library:
    """Loaded machine code. Its addresses are good for as long as this object lives."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


@lru_cache(maxsize=128)
def _load(emit: Emitter, inputs: tuple[object, ...]) -> Library:
    return Library(_object_code(emit, inputs))


def load(emit: Emitter, *inputs: object) -> Library:
    """The kernels that `emit(module, *inputs)` writes. The inputs' reprs must say all that they depend on."""
    with _compiling:
        return _load(emit, inputs)
