"""Translate those callees of a kernel that no other process is translating.

Their argument types are known only from the kernel's type inference. So that is run once more,
passing over the calls that must wait. Its own result is dropped: the types of a kernel must not
depend on the order in which its callees became ready.
"""

import contextlib
from typing import Any

from numba.core import compiler, compiler_machinery, errors, typeinfer

from f0_gym.jit import parts


class Busy(BaseException):
    """A callee is being translated elsewhere. Not an `Exception`, which numba would report."""


def look_ahead(kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Return when the kernel's callees are translated, here or elsewhere."""
    with contextlib.suppress(_Done, Exception):  # its translation will report any error
        parts.make_pipeline(_Lookahead, kernel, arguments).compile_extra(kernel.py_func)


def is_looking_ahead(typing: Any) -> bool:
    """Whether the function whose types are being inferred is only looked at."""
    return bool(typing.callstack) and isinstance(typing.callstack[0].typeinfer, _Inferer)


class _Done(BaseException):
    pass


class _Inferer(typeinfer.TypeInferer):
    def visit_callees(self) -> None:
        while True:
            before = self.get_state_token()
            busy = []
            for constraint in self.constraints.constraints:
                try:
                    constraint(self)
                except Busy as callee:
                    busy.append(callee.args)
                except errors.TypingError:  # some types are not known yet
                    pass
            if self.get_state_token() != before:
                continue
            if not busy:
                return
            kernel, arguments = busy[0]
            kernel.part(arguments)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _VisitCallees(compiler_machinery.AnalysisPass):
    _name = "f0_visit_callees"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        inferer = _Inferer(state.typingctx, state.func_ir, errors.WarningsFixer(Warning))
        # Under another name, since the kernel's own inference may be on the stack.
        identity = state.func_id.derive()
        identity.func = look_ahead
        frame = state.targetctx.target, inferer, identity, (id(inferer),)
        with state.typingctx.callstack.register(*frame):
            for index, name in enumerate(state.func_ir.arg_names):
                inferer.seed_argument(name, index, state.args[index])
            inferer.build_constraint()
            inferer.visit_callees()
        raise _Done


class _Lookahead(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_untyped_pipeline(self.state)
        manager.add_pass(_VisitCallees, "visit the callees")
        manager.finalize()
        return [parts.needed_passes(manager, self.state)]
