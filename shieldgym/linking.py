"""Compiling a function that only other compiled code calls.

Numba would optimise each such function twice and turn it into machine code, with all that it calls,
and do so again for each kind of caller. Here it is translated once for each signature, and is
optimised only as a part of the kernels that reach it.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from numba import typeof
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin


class _Part(JITCodeLibrary):
    """Code that is linked into kernels, and never runs by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Kernel(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                # The optimiser may now change a part's arguments. Its symbol must then not be
                # kept, or the loader would offer it to other code that wants the same part.
                function.linkage = "private"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class KernelCompiler(compiler.Compiler):
    """Numba's pipeline, with one pass over the whole kernel. Its other prunes reference counts."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Kernel(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def make_callable(function: Callable[..., Any], inline: bool) -> None:
    """Let compiled code call a plain Python function."""

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = flags.fastmath = False
        flags.error_model, flags.forceinline = "numpy", inline
        library = _Part(context.codegen(), function.__qualname__)
        with global_compiler_lock:
            return compiler.compile_extra(
                cpu_target.typing_context, context, function, arguments, None, flags, {}, library
            )

    @infer
    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            names = inspect.signature(function)
            given = names.bind(*arguments, **keywords).arguments
            kinds = (
                types.unliteral(given[name]) if name in given else typeof(parameter.default)
                for name, parameter in names.parameters.items()
            )
            return compiled(tuple(kinds)).signature.replace(pysig=names)

    infer_global(function, types.Function(Template))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)
