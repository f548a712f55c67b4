"""A program that compiles the entry points, and all the kernels that they call, into one object file."""

import sys
from pathlib import Path

from llvmlite import binding
from numba import config

from migcore._library.entry_points import ENTRY_POINTS


def object_code() -> bytes:
    whole = binding.parse_assembly("")
    for name, (function, signature) in ENTRY_POINTS.items():
        function.compile(signature)
        (compiled,) = function.overloads.values()
        module = binding.parse_assembly(compiled.library.get_llvm_str())
        entry = compiled.fndesc.mangled_name
        for value in (*module.functions, *module.global_variables):
            if value.name == entry:
                value.name = f"migcore_kernel_{name}"
                value.visibility = "hidden"
            elif not value.is_declaration:
                value.linkage = "internal"
        whole.triple = module.triple
        whole.data_layout = module.data_layout
        whole.link_in(module)

    if config.CPU_NAME:
        processor = {"cpu": config.CPU_NAME}
    else:
        processor = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(**processor, opt=3, reloc="pic", codemodel="small")
    return bytes(machine.emit_object(whole))


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(object_code())
