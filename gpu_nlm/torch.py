"""Non-Local Means as a PyTorch module, on an operator that can be compiled, exported and mapped.

Import this before loading a model that was exported or traced with it.
"""

import functools
import json
import numbers
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .arrays.tensors import in_class_of
from .backends.interface import warn_once
from .noise import storing
from .noise.model import NoiseModel
from .plan.options import NAMES_OF_OPTIONS, Options, are_models
from .run.keywords import Keywords, Sigma
from .run.layer import denoise_into

__all__ = ["NonLocalMeans"]


class NonLocalMeans(torch.nn.Module):
    """Denoises images (N, C, H, W), volumes (N, C, D, H, W) or one image (C, H, W).

    **Gradients pass straight through**: the backward pass takes the module for the identity. That
    is no true derivative, and sigma gets none.

    `sigma` is a number, a tensor with one for each item, a noise model, or None to measure each
    item. One given to a call takes the place of the module's own. The options are those of
    `gpu_nlm.denoise`. The axes are fixed, but `time_axis=2` takes (N, C, T, H, W) as clips.

    The work is done where the tensor is. On a GPU, a call that has a sigma, `data_range` and
    `check_finite=False` never waits for the device.

    >>> denoise = NonLocalMeans(0.05, data_range=1)
    >>> clean = denoise(images)
    >>> clean = denoise(images, sigmas)
    """

    sigma: Tensor | None

    def __init__(self, sigma: Sigma = None, **options: Unpack[Keywords]) -> None:
        super().__init__()
        known = NAMES_OF_OPTIONS - {"channel_axis", "batch_axis"}
        if unknown := sorted(options.keys() - known):
            raise TypeError(
                f"NonLocalMeans has no setting {', '.join(map(repr, unknown))}. "
                "Its input has the axes (N, C, H, W) or (N, C, D, H, W)."
            )
        if options.get("time_axis") not in (None, 2):
            raise ValueError("time_axis must be 2, for (N, C, T, H, W), or be left out.")
        given: dict[str, Any] = {**options, "sigma": sigma}
        is_array = isinstance(sigma, Tensor | np.ndarray | list | tuple) and not are_models(sigma)
        # A buffer moves with the module, and is in its state_dict.
        self.register_buffer("sigma", _as_tensor(given.pop("sigma")) if is_array else None)
        self.settings = _as_json(Options(**given))

    def forward(self, image: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        if sigma is None:
            sigma = self.sigma
        elif isinstance(sigma, NoiseModel):
            raise TypeError("Give a noise model to the module itself: NonLocalMeans(model).")
        elif isinstance(sigma, list | tuple | np.ndarray):
            sigma = torch.as_tensor(sigma, dtype=torch.float64)
        elif isinstance(sigma, numbers.Real | torch.SymFloat):
            # As arithmetic, or torch.compile would compile again for each new number.
            sigma = torch.ones((), dtype=torch.float64, device="cpu") * sigma
        operator = _Transformable.apply if _is_transformed() else torch.ops.gpu_nlm.denoise
        return in_class_of(operator(image, sigma, self.settings), image, torch)

    def extra_repr(self) -> str:
        given = [f"{name}={value!r}" for name, value in json.loads(self.settings).items()]
        return ", ".join([*given, "gradient=straight through"])


def _as_tensor(sigma: Any) -> Tensor:
    return sigma.detach().clone() if isinstance(sigma, Tensor) else torch.tensor(np.array(sigma))


def _as_json(options: Options) -> str:
    """An exported model stores this, so it holds only `denoise`'s own names."""
    usual = vars(Options())
    given = {name: value for name, value in vars(options).items() if value != usual[name]}
    return json.dumps(given, default=storing.to_dict)


@functools.lru_cache(64)
def _options(settings: str) -> Options:
    def model(fields: dict[str, Any]) -> dict[str, Any] | NoiseModel:
        return storing.from_bytes(json.dumps(fields).encode()) if "version" in fields else fields

    return Options(**json.loads(settings, object_hook=model), batch_axis=0, channel_axis=1)


def _empty_result(image: Tensor, sigma: Tensor | None, settings: str) -> Tensor:
    options = _options(settings)
    if image.ndim not in ((5,) if options.time_axis else (3, 4, 5)):
        wanted = "(N, C, T, H, W)" if options.time_axis else "(N, C, H, W) or (N, C, D, H, W)"
        raise ValueError(f"NonLocalMeans takes {wanted}, not shape {tuple(image.shape)}.")
    return torch.empty_like(image, dtype=options.dtype and getattr(torch, options.dtype))


def _as_batch(image: Tensor, sigma: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """With an axis of items, and a sigma that has as many axes."""
    batch = image[None] if image.ndim == 3 else image
    if sigma is None:
        return batch, None
    if sigma.ndim == image.ndim:
        return batch, sigma[None] if image.ndim == 3 else sigma
    if sigma.numel() != 1 and (sigma.numel(), sigma.shape[0]) != (len(batch), len(batch)):
        raise ValueError(
            f"sigma has shape {tuple(sigma.shape)}, but needs one number, one for each of the "
            f"{len(batch)} items, or as many axes as the image."
        )
    return batch, sigma.reshape(-1, *[1] * (batch.ndim - 1))


@torch.library.custom_op("gpu_nlm::denoise", mutates_args=())
def _denoise(image: Tensor, sigma: Tensor | None, settings: str) -> Tensor:
    result, options = _empty_result(image, sigma, settings), _options(settings)
    batch, sigmas = _as_batch(image, sigma)
    if sigmas is not None:
        is_number = sigmas.numel() == 1 and sigmas.is_cpu
        options = replace(options, sigma=sigmas.item() if is_number else sigmas.detach())
    if image.is_cpu and not options.threads:
        options = replace(options, threads=torch.get_num_threads())
    if len(batch):
        denoise_into(_as_batch(result, None)[0], batch.detach(), options)
    return result


def _before_backward(ctx: Any, inputs: tuple[Tensor, Tensor | None, str], output: Tensor) -> None:
    image, sigma, _ = inputs
    ctx.dtype, ctx.result_dtype = image.dtype, output.dtype
    if sigma is not None and sigma.requires_grad:
        warn_once("NonLocalMeans gives sigma no gradient. Detach it.")


def _straight_through(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, None]:
    return gradient.to(ctx.dtype) if ctx.needs_input_grad[0] else None, None, None


class _Transformable(torch.autograd.Function):
    """An operator's own derivative serves neither `torch.func` nor forward mode."""

    generate_vmap_rule = True
    setup_context, backward = staticmethod(_before_backward), staticmethod(_straight_through)

    @staticmethod
    def forward(image: Tensor, sigma: Tensor | None, settings: str) -> Tensor:
        return _denoise(image, sigma, settings)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Tensor | None) -> Tensor:
        return tangent.to(ctx.result_dtype, copy=True)


def _is_transformed() -> bool:
    is_forward_mode = torch.autograd.forward_ad._current_level >= 0
    return is_forward_mode or torch._C._are_functorch_transforms_active()


def _mapped(
    info: Any, axes: tuple[int | None, ...], image: Tensor, sigma: Tensor | None, settings: str
) -> tuple[Tensor, int]:
    """One call for all, unless each has its own range or noise model to be found or given."""

    def mapped_first(tensor: Tensor, axis: int | None) -> Tensor:
        if axis is None:
            return tensor.expand(info.batch_size, *tensor.shape)
        return tensor.movedim(axis, 0)

    options, images = _options(settings), mapped_first(image, axes[0])
    sigmas = None if sigma is None else mapped_first(sigma, axes[1])
    has_range = options.data_range or image.dtype == torch.uint8
    if not has_range or len(options.models) > 1 or (sigmas is not None and sigmas.ndim > 2):
        each = [None] * len(images) if sigmas is None else sigmas
        return torch.stack([_denoise(*one, settings) for one in zip(images, each, strict=True)]), 0
    batch = images if images.ndim == 4 else images.flatten(0, 1)
    if sigmas is not None:
        sigmas = sigmas.reshape(len(images), -1).expand(-1, len(batch) // len(images)).flatten()
    return _denoise(batch, sigmas, settings).reshape(images.shape), 0


_denoise.register_fake(_empty_result)
_denoise.register_autograd(_straight_through, setup_context=_before_backward)
_denoise.register_vmap(_mapped)
