"""Make machine code that Python can call from a kernel's `Part`."""

import copy
from typing import Any

from numba.core import compiler
from numba.core.environment import Environment

from f0_gym.jit.parts import Part


def link(dispatcher: Any, part: Part) -> Any:
    """Wrap and optimise it, with all the kernels below it. Returns numba's `CompileResult`."""
    # The wrapper adds constants, which a part that another process has loaded would lack.
    descriptor = copy.copy(part.descriptor)
    descriptor.env_name += "_wrapper"
    environment = Environment.from_fndesc(descriptor)
    context = dispatcher.targetctx.subtarget(enable_nrt=dispatcher.targetoptions["_nrt"])
    library = context.codegen().create_library(descriptor.qualname)
    library.enable_object_caching()
    module = part._get_module_for_linking()
    module.get_function(descriptor.mangled_name).linkage = "external"  # for numba's own functions
    library._final_module.link_in(module)
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, descriptor, environment, None, release_gil=True)
    entry_point = context.get_executable(library, descriptor, environment)
    context.insert_user_function(entry_point, descriptor, [library])
    for name, its_environment in part.environments.items():
        library.codegen.set_env(name, its_environment)
    return compiler.compile_result(
        typing_context=dispatcher.typingctx,
        target_context=context,
        entry_point=entry_point,
        typing_error=None,
        type_annotation="",
        signature=part.signature,
        objectmode=False,
        lifted=(),
        fndesc=descriptor,
        library=library,
        call_helper=None,
        environment=environment,
        metadata={},
        reload_init=[],
    )
