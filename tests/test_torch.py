"""The module and its operator, and the plain functions under PyTorch's tracers and autograd."""

import io
import pickle
import warnings

import numpy as np
import pytest

from gpu_nlm import Denoiser, NoiseModel, compat, denoise, estimate_noise
from gpu_nlm.backends import interface

from .images import noisy
from .processes import python

torch = pytest.importorskip("torch")

from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402

from gpu_nlm.torch import NonLocalMeans  # noqa: E402

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)

NCHW = {"batch_axis": 0, "channel_axis": 1, "backend": "cpu"}
X, Y = torch.tensor(noisy((6, 3, 32, 40)) / 255, dtype=torch.float32).split(3)
SIGMAS = torch.tensor([0.03, 0.06, 0.2])


@pytest.fixture(autouse=True)
def _nothing_warned_yet(monkeypatch):
    monkeypatch.setattr(interface, "_warned", set())


@pytest.mark.parametrize("sigma", [None, 0.06, SIGMAS, NoiseModel("poisson", 0.06, gain=0.01)])
def test_it_gives_what_the_function_gives_on_each_back_end(backend, sigma):
    plain = sigma.reshape(3, 1, 1, 1) if torch.is_tensor(sigma) else sigma
    expected = denoise(X, plain, preset="fast", **NCHW)
    torch.testing.assert_close(
        NonLocalMeans(sigma, preset="fast", backend=backend)(X), expected, rtol=0, atol=2e-4
    )
    assert (expected - X).std() > 0.03


def test_a_calls_sigma_takes_the_place_of_its_own():
    module = NonLocalMeans(0.5)
    for sigma in (0.06, torch.tensor(0.06, dtype=torch.float64), [0.06] * 3, np.float64(0.06)):
        assert torch.equal(module(X, sigma), denoise(X, 0.06, **NCHW))
    assert torch.equal(module(X, 0), X)
    of_pixels = torch.linspace(0.02, 0.1, 40).expand(1, 1, 32, 40)
    assert torch.equal(module(X, of_pixels), denoise(X, of_pixels, **NCHW))


def test_volumes_clips_single_images_and_empty_batches():
    stack = torch.tensor(noisy((2, 1, 6, 16, 16)))
    assert torch.equal(NonLocalMeans(15)(stack), denoise(stack, 15, **NCHW))
    clips = NonLocalMeans(15, time_axis=2)(stack)
    assert torch.equal(clips, denoise(stack, 15, time_axis=2, **NCHW))
    assert torch.equal(NonLocalMeans(0.06)(X[0]), denoise(X[0], 0.06, channel_axis=0))
    assert NonLocalMeans(0.06)(X[:0]).shape == (0, 3, 32, 40)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: NonLocalMeans(channel_axis=-1), "no setting 'channel_axis'"),
        (lambda: NonLocalMeans(-1), "sigma must be 0 or more"),
        (lambda: NonLocalMeans(time_axis=0), "time_axis must be 2"),
        (lambda: NonLocalMeans(preset="quick"), "Unknown preset"),
        (lambda: NonLocalMeans()(X[0, 0]), r"not shape \(32, 40\)"),
        (lambda: NonLocalMeans()(X, SIGMAS[:2]), "each of the 3 items"),
        (lambda: NonLocalMeans()(X, -SIGMAS), "sigma must be 0 or more"),
        (lambda: NonLocalMeans()(X, NoiseModel("gaussian", 1)), "module itself"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize("sigma", [None, SIGMAS])
@pytest.mark.parametrize(
    "image",
    [
        X.clone().requires_grad_(),
        X.to(torch.bfloat16, memory_format=torch.channels_last),
        (255 * X).clip(0, 255).to(torch.uint8)[:, :, ::2],
    ],
)
def test_opcheck(image, sigma):
    sigma = sigma if sigma is None or image.is_floating_point() else 255 * sigma
    torch.library.opcheck(torch.ops.gpu_nlm.denoise, (image, sigma, NonLocalMeans().settings))


def reloaded(program):
    torch.export.save(program, stored := io.BytesIO())
    return torch.export.load(stored).module()


TRACERS = {
    "compile": lambda model, given: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model, given: reloaded(torch.export.export(model, given)),
    "strict export": lambda model, given: torch.export.export(model, given, strict=True).module(),
    "jit.trace": lambda model, given: torch.jit.trace(model, given),
    "make_fx": lambda model, given: make_fx(model)(*given),
    "symbolic_trace": lambda model, given: torch.fx.symbolic_trace(model),
}


class Model(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, image, sigma):
        return self.layer(2 * image) + self.layer(image, sigma)


@pytest.mark.parametrize("own", [None, 0.1, NoiseModel("gaussian", 0.1, correlation=0.3)], ids=str)
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_traced_module_is_right_on_new_inputs(tracer, own):
    torch.compiler.reset()
    model = Model(NonLocalMeans(own, preset="fast"))
    traced = TRACERS[tracer](model, (X, SIGMAS))
    for given in ((X, SIGMAS), (Y, SIGMAS.flip(0))):
        assert torch.equal(traced(*given), model(*given))


def test_one_compiled_graph_serves_any_size_and_number():
    torch.compiler.reset()
    module = NonLocalMeans(preset="fast")
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager", dynamic=True)
    for step in range(12):  # More than it would compile for.
        given = X[:2, :, step:].clone(), 0.05 + step / 100
        assert torch.equal(compiled(*given), module(*given))


@pytest.mark.parametrize("tracer", [*TRACERS, "vmap", "grad"])
def test_the_plain_function_refuses_a_tracer_and_names_the_module(tracer):
    torch.compiler.reset()
    model = Model(lambda image, sigma=None: denoise(image, 0.1, **NCHW))
    tracers = TRACERS | {
        "vmap": lambda model, _: lambda image, sigma: torch.vmap(model, (0, None))(image[None], 0),
        "grad": lambda model, _: torch.func.grad(lambda *given: model(*given).sum()),
    }
    with pytest.raises(Exception, match=r"gpu_nlm\.torch\.NonLocalMeans"):
        tracers[tracer](model, (X, SIGMAS))(Y, SIGMAS)


@pytest.mark.parametrize("data_range", [None, 1])
@pytest.mark.parametrize("axes", [(0, None), (2, 0), (None, 0)])
def test_vmap_gives_what_a_loop_gives(axes, data_range):
    module = NonLocalMeans(preset="fast", data_range=data_range)
    for images, sigmas in (([X, Y / 2], [SIGMAS, SIGMAS / 2]), (list(X), list(SIGMAS))):
        given, samples = [], []
        for several, axis in zip((images, sigmas), axes, strict=True):
            given.append(several[0] if axis is None else torch.stack(several, axis))
            samples.append([several[0]] * len(several) if axis is None else several)
        expected = torch.stack(list(map(module, *samples)))
        torch.testing.assert_close(torch.vmap(module, axes)(*given), expected, rtol=0, atol=1e-5)
    assert torch.equal(torch.vmap(module)(X), torch.stack(list(map(module, X))))


def test_vmap_finds_each_samples_own_range():
    module, samples = NonLocalMeans(0.06), torch.stack([X, 8 * Y])
    assert torch.equal(torch.vmap(module)(samples), torch.stack(list(map(module, samples))))


class Photo(torch.Tensor):
    """Its results are plain tensors, as are those of torchvision's images."""

    __torch_function__ = torch._C._disabled_torch_function_impl


class Scan(torch.Tensor):
    pass


@pytest.mark.parametrize("call", [NonLocalMeans(0.06), Denoiser(0.06, **NCHW)])
def test_the_form_of_a_tensor_is_kept(call):
    for kind in (Photo, Scan):
        assert type(found := call(X.as_subclass(kind))) is kind
        assert torch.equal(found, call(X))
    assert type(call(torch.nn.Parameter(X, requires_grad=False))) is torch.Tensor
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        image = X.to(dtype, memory_format=torch.channels_last)
        assert ((found := call(image)).dtype, found.stride()) == (dtype, image.stride())
    with torch.autocast("cpu"), torch.inference_mode():
        found = call(X.clone())
    assert torch.equal(found, call(X))


def test_it_pickles_and_works_in_a_loaders_workers():
    for sigma in (SIGMAS, NoiseModel("gaussian", 0.1, correlation=0.3)):
        module = NonLocalMeans(sigma, prune=float("inf"), patch_radius=(1, 2), dtype=torch.float64)
        assert torch.equal(pickle.loads(pickle.dumps(module))(X), module(X))
    module = NonLocalMeans(0.06)
    expected = [module(image) for image in X]
    loader = torch.utils.data.DataLoader(X, batch_size=None, num_workers=2, collate_fn=module)
    assert all(torch.equal(a, b) for a, b in zip(loader, expected, strict=True))


def test_gradients_pass_straight_through_the_module():
    module, weights = NonLocalMeans(0.06), torch.rand(X.shape)
    (module(image := X.clone().requires_grad_()) * weights).sum().backward()
    assert torch.equal(image.grad, weights)
    assert torch.equal(torch.func.grad(lambda x: (module(x) * weights).sum())(X), weights)
    result, tangent = torch.func.jvp(module, (X,), (weights,))
    assert (torch.equal(result, module(X)), torch.equal(tangent, weights)) == (True, True)
    assert "straight through" in repr(module)
    with pytest.warns(RuntimeWarning, match="sigma no gradient"):
        module(X, SIGMAS.clone().requires_grad_())


@pytest.mark.parametrize(
    "call",
    [
        lambda x: denoise(x, 0.1),
        lambda x: denoise(x.detach(), 0.1, guide=x),
        lambda x: next(Denoiser(0.1).map([x])),
        lambda x: next(Denoiser(0.1).video([x])),
        lambda x: compat.denoise_nl_means(x, 3, 2),
    ],
)
def test_the_plain_functions_warn_once_of_a_lost_gradient(call):
    image = X[0, 0].clone().requires_grad_()
    with torch.no_grad():
        call(image)
    estimate_noise(image)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(image), call(image)
    assert ["NonLocalMeans" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_writing_to_a_tensor_that_a_backward_pass_needs_is_noticed(dtype):
    image, weight = X[0, 0].to(dtype, copy=True), torch.ones((), requires_grad=True)
    loss = (image * weight).sum()
    denoise(image, 0.06, out=image)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_pytorch_is_imported_only_on_demand():
    code = (
        "import sys, numpy, gpu_nlm; gpu_nlm.denoise(numpy.ones((9, 9)), 1)\n"
        "print('torch' in sys.modules, gpu_nlm.torch.NonLocalMeans.__name__)"
    )
    assert python(code).stdout == "False NonLocalMeans\n"
