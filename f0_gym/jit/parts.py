"""Translate one kernel to LLVM code, with no machine code and no wrapper for Python.

numba makes both for every function, and optimises its callees again with it. Most kernels are only
called by others, so that is left to `linking`, which does it once for each that Python calls.
"""

import dataclasses
from types import CodeType
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, compiler, compiler_machinery, lowering, typed_passes, untyped_passes


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A kernel for one tuple of argument types. It stands in for a library in numba's lowering."""

    signature: Any
    descriptor: Any
    # By function name, for it and all the kernels below it: their code, and their constants.
    bitcode: dict[str, bytes]
    environments: dict[str, Any]
    has_addresses: bool  # of objects in this process, so that it cannot be stored

    _reload_init = frozenset[Any]()

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """One module with all of its code."""
        whole, *rest = map(llvm.parse_bitcode, self.bitcode.values())
        for module in rest:
            whole.link_in(module)
        for function in whole.functions:
            if function.name in self.bitcode:
                function.linkage = "linkonce_odr"  # dropped once it is inlined everywhere
        return whole


def translate(dispatcher: Any, arguments: tuple[Any, ...], key: str) -> Part:
    """`key` tells this function apart from all others, in any process."""
    library = _Library(dispatcher.targetctx.codegen())
    pipeline = make_pipeline(_Translation, dispatcher, arguments, library)
    _shorten_names(pipeline.state.targetctx, dispatcher.py_func.__qualname__, key)
    result = pipeline.compile_extra(dispatcher.py_func)

    descriptor = result.fndesc
    descriptor.typemap = descriptor.calltypes = None  # large, and needed no more
    bitcode = {descriptor.mangled_name: library.module.as_bitcode()}
    environments = {descriptor.env_name: result.environment}
    for callee in library.callees:
        bitcode.update(callee.bitcode)
        environments.update(callee.environments)
    has_addresses = any(callee.has_addresses for callee in library.callees) or any(
        variable.name.startswith("numba.dynamic.globals")
        for variable in library.module.global_variables
    )
    return Part(result.signature, descriptor, bitcode, environments, has_addresses)


def make_pipeline(kind: Any, dispatcher: Any, arguments: Any, library: Any = None) -> Any:
    flags = compiler.Flags()
    dispatcher.targetdescr.options.parse_as_flags(flags, dispatcher.targetoptions)
    flags.no_cpython_wrapper = flags.no_compile = True
    return kind(dispatcher.typingctx, dispatcher.targetctx, library, arguments, None, flags, {})


def needed_passes(manager: Any, state: Any) -> Any:
    """`manager`, without the passes that do nothing for a kernel that makes no arrays."""
    idle = set()
    if not state.flags.nrt:
        idle |= {typed_passes.IRLegalization, typed_passes.AnnotateTypes}
        constants = state.func_id.code.co_consts
        if not any(isinstance(constant, CodeType) for constant in constants):
            idle.add(untyped_passes.InlineClosureLikes)
    manager.passes = [
        (_Lowering if step is typed_passes.NativeLowering else step, description)
        for step, description in manager.passes
        if step not in idle
    ]
    return manager


class _Library:
    """Takes what numba's lowering makes, and only simplifies it."""

    recorded_timings = None

    def __init__(self, codegen: Any) -> None:
        self.codegen = codegen
        self.module = llvm.parse_assembly(str(self.create_ir_module("kernel")))
        self.callees: list[Part] = []
        self._builtins: list[Any] = []  # numba's own libraries, such as that of `min`
        self._reload_init: set[Any] = set()

    def create_ir_module(self, name: str) -> Any:
        return self.codegen._create_empty_module(name)

    def add_linking_library(self, library: Any) -> None:
        known = self.callees if isinstance(library, Part) else self._builtins
        if library not in known:
            known.append(library)

    def add_ir_module(self, module: Any) -> None:
        self.module.link_in(llvm.parse_assembly(cgutils.normalize_ir_text(str(module))))
        self.simplify()
        for library in self._builtins:
            self.module.link_in(library._get_module_for_linking(), preserve=True)

    def simplify(self) -> None:
        """Here it is done once, and on any core, rather than for each kernel that is linked."""
        self.codegen.create_library("kernel")._optimize_functions(self.module)
        # This drops the addresses of the callees as Python objects, which are never used.
        if hasattr(llvm, "create_module_pass_manager"):  # before llvmlite 0.45
            passes = llvm.create_module_pass_manager()
            passes.add_global_dce_pass()
            passes.run(self.module)
        else:
            passes = llvm.create_new_module_pass_manager()
            passes.add_global_dead_code_eliminate_pass()
            passes.run(self.module, self.codegen._pass_builder())


class _Lower(lowering.Lower):
    def _lower_call_RecursiveCall(self, *_: Any) -> None:
        raise NotImplementedError("a recursive call needs numba's own names")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "f0_lowering"
    lowering_class = _Lower


class _Translation(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        usual = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        return [needed_passes(usual, self.state)]


def _shorten_names(context: Any, function_name: str, key: str) -> None:
    """numba's names spell out every type, and differ between processes."""
    usual = context.mangler

    def mangle(name: str, arguments: Any, **details: Any) -> str:
        if name.endswith(f".{function_name}"):
            return usual(name, (), abi_tags=[key])
        return usual(name, arguments, **details)

    context.mangler = mangle
