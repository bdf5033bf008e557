"""Numba's compiler, without the steps that kernels do not need.

Numba optimises every function three times and makes machine code of it, and then does all that
again in each function that inlines it. Here a helper stays as it was lowered, and a kernel is
optimised once. This uses Numba's private names, which is why pyproject.toml bounds its version.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For closures, `with`, `raise`, literals, array expressions and type annotations.
_UNUSED_PASSES = {
    "with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function",
    "Rewritedynamicraises", "inline_inlinables", "find_literally", "literal_unroll",
    "LiteralPropagation", "annotate_types", "dump_parfor_diagnostics",
}  # fmt: skip


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks Python's arguments, and is long
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Kernels link it, and nothing runs it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> _HelperLibrary:
        return self

    def set_env(self, *_: Any) -> None:
        """Without machine code, there is nowhere to put a pointer to Python's objects."""


class KernelCompiler(Compiler):  # type: ignore[misc]
    library = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state, (passes,) = self.state, super().define_pipelines()
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes.passes = [each for each in passes.passes if each[0].name() not in _UNUSED_PASSES]
        passes.finalize()
        return [passes]


class HelperCompiler(KernelCompiler):
    library = _HelperLibrary
