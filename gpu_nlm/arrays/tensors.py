"""What the plain functions owe PyTorch: nothing lost in silence to a tracer or to autograd."""

import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeVar

from ..backends.interface import warn_once
from .kinds import Foreign

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

USE_THE_MODULE = "Use the module gpu_nlm.torch.NonLocalMeans"
NOT_TRACEABLE = f"gpu-nlm's plain functions cannot be traced, exported or mapped. {USE_THE_MODULE}."


def torch_of(foreign: object) -> ModuleType | None:
    """The torch module if this is one of its tensors. It is never imported here."""
    torch = sys.modules.get("torch")
    return torch if torch is not None and isinstance(foreign, torch.Tensor) else None


def refuse_tracing(foreign: object) -> None:
    """A tracer would store the example's result as a constant, or has no pixels to give."""
    if type(foreign).__module__.startswith(("torch.fx.", "torch._subclasses.")):
        raise RuntimeError(NOT_TRACEABLE)
    if torch := torch_of(foreign):
        proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
        is_traced = torch.jit.is_tracing() or (proxies and proxies.get_proxy_mode())
        if is_traced or torch._C._functorch.is_functorch_wrapped_tensor(foreign):
            raise RuntimeError(NOT_TRACEABLE)


def warn_of_gradient(*given: Foreign) -> None:
    """For those of a call that gives a result, or writes one."""
    for tensor in given:
        if (torch := torch_of(tensor)) and (
            (tensor.requires_grad and torch.is_grad_enabled())
            or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
        ):
            warn_once(
                "A tensor needs a gradient, but none flows through gpu-nlm's plain functions. "
                f"{USE_THE_MODULE}, which passes it on, or detach the tensor."
            )


def in_class_of(result: Foreign, like: Foreign, torch: ModuleType) -> Foreign:
    """A result is no parameter, whatever it was made from."""
    if type(result) is type(like) or isinstance(like, torch.nn.Parameter):
        return result
    return result.as_subclass(type(like))


def outside_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Has `torch.compile` run the function as it is, and not trace into NumPy and Numba."""
    untraced: list[Callable[Arguments, Result]] = []

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        dynamo = _dynamo()
        if dynamo is None:
            return function(*args, **kwargs)
        if not untraced:
            untraced.append(dynamo.disable(function))
        return untraced[0](*args, **kwargs)

    return call


def _dynamo() -> ModuleType | None:
    return sys.modules.get("torch._dynamo")


# The marks that `torch.compiler.disable` leaves. Tracing a look at sys.modules would crash.
vars(_dynamo).update(_torchdynamo_disable=True, _torchdynamo_disable_msg=NOT_TRACEABLE)
