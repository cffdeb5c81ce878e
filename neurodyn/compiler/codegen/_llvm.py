"""LLVM's back ends, through llvmlite."""

import functools
import threading
from types import ModuleType

_lock = threading.Lock()


@functools.cache
def llvm() -> ModuleType:
    """Loaded on first use, so that importing the package does not wait for it."""
    import llvmlite.binding as binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def emit(source: str, triple: str, cpu: str, features: str, assembly: bool, reorder: bool) -> bytes:
    """An object file, or the text of the assembly, as bytes.

    Only LLVM's back end runs, since the graph is already simplified. `reorder` enables its
    instruction scheduler.
    """
    machine = (
        llvm()
        .Target.from_triple(triple)
        .create_target_machine(cpu, features, opt=1, reloc="pic", codemodel="small")
    )
    # A separate context frees the module's constants when it is closed.
    context = llvm().create_context()
    with machine, context, llvm().parse_assembly(source, context) as module:
        module.triple, module.data_layout = triple, str(machine.target_data)
        module.verify()
        # The option is global to the process, which Numba may share, so it is restored.
        with _lock:
            llvm().set_option("", f"-enable-misched={str(reorder).lower()}")
            try:
                return (
                    machine.emit_assembly(module).encode()
                    if assembly
                    else machine.emit_object(module)
                )
            finally:
                llvm().set_option("", "-enable-misched=true")
