"""Inner kernels, compiled only as far as LLVM's intermediate code.

Numba optimises every function together with all that it calls, and makes machine code of the lot. So a
kernel five calls deep goes through LLVM six times, and five of the results never run. Here that work is left
to the kernel that Python calls.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _IntermediateCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Simplify each function alone, which drops most counting of references. Declarations need none."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """Inlining and vectorising are left to the outermost caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.no_compile = True
        self.state.library = _IntermediateCode(self.state.targetctx.codegen(), "inner")


class InnerDispatcher(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions={**options, "nopython": True}, pipeline_class=_Pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Or each constant that a caller passes would get a compilation of its own.
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)

    def add_overload(self, compiled: Any) -> None:
        # Numba finds a callee by its entry point. There is none, so any unique object stands for it.
        compiled = compiled._replace(entry_point=object())
        self.overloads[compiled.signature.args] = compiled
        self.targetctx.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
