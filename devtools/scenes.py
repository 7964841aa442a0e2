"""Clean pictures that are made in code. Each takes a random generator, and runs from 0 to 255."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

Rng = np.random.Generator
LETTERS = list("eeettaaooiinnsshrdlucmfwypgbvkTAIS0123,.")


def _words(rng: Rng, count: int) -> str:
    return " ".join("".join(rng.choice(LETTERS, rng.integers(2, 9))) for _ in range(count))


def page(rng: Rng, size: int, ink: int = 0, paper: int = 255, margin: int = 0) -> np.ndarray:
    sheet = Image.new("L", (480, 360), paper)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(size)
    for top in range(0, 360, int(size * rng.uniform(1.15, 1.5))):
        draw.text((0, top), _words(rng, 30), fill=ink, font=font)
    return np.pad(np.array(sheet), margin, constant_values=paper)


def screenshot(rng: Rng, dark: bool) -> np.ndarray:
    """A window with a shaded title bar, a side panel, coloured text and a small photograph."""
    ground, panel = ((30, 30, 34), (45, 47, 52)) if dark else ((252, 252, 252), (232, 235, 240))
    screen = Image.new("RGB", (560, 400), ground)
    draw, font = ImageDraw.Draw(screen), ImageFont.load_default(int(rng.integers(10, 15)))
    draw.rectangle((0, 0, 130, 400), panel)
    for y in range(28):
        draw.line((0, y, 560, y), (60 + 2 * y, 90 + y, 170))
    for top in range(34, 400, 16):
        for left, count in ((6, 2), (140 + 16 * int(rng.integers(4)), int(rng.integers(2, 12)))):
            colour = tuple((rng.integers(0, 130, 3) + 125 * dark).tolist())
            draw.text((left, top), _words(rng, count), fill=colour, font=font)
    screen.paste(Image.fromarray(data.chelsea()).resize((90, 60)), (460, 330))
    return np.array(screen)


def drawing(rng: Rng, strokes: int, smooth: bool) -> np.ndarray:
    zoom = 3 if smooth else 1
    sheet = Image.new("L", (384 * zoom, 384 * zoom), 255)
    draw = ImageDraw.Draw(sheet)
    for _ in range(strokes):
        ends = (zoom * rng.integers(0, 384, 4)).tolist()
        draw.line(ends, int(rng.integers(0, 120)), zoom)
    return np.array(sheet.resize((384, 384), Image.Resampling.LANCZOS))


def plot(rng: Rng, points: int) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((5, 3.6), dpi=100)
    left, right = figure.subplots(1, 2)
    left.plot(rng.normal(size=(points // 10, 3)).cumsum(0), linewidth=0.7)
    left.grid()
    right.scatter(*rng.normal(size=(2, points)), s=2, c=rng.random(points), alpha=0.6)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def patterns(rng: Rng) -> dict[str, np.ndarray]:
    y, x = np.mgrid[:320, :320]
    period, angle = rng.uniform(2.5, 7), rng.uniform(0.2, 1.3)
    cell, ramp = int(rng.integers(1, 4)), (x * 0.8).astype(np.uint8)
    return {
        "checks": 255 * ((x // cell + y // cell) % 2),
        "grating": 128 + 100 * np.sin((x * np.cos(angle) + y * np.sin(angle)) * 2 * np.pi / period),
        "zone plate": 128 + 120 * np.cos(((x - 160) ** 2 + (y - 160) ** 2) / rng.uniform(90, 200)),
        "star": 128 + 120 * np.tanh(4 * np.sin(72 * np.arctan2(y - 159.5, x - 159.5))),
        "bar code": np.kron(255 * rng.integers(0, 2, (80, 80)), np.ones((cell + 1, cell + 1))),
        "dither": 255 * np.array(Image.fromarray(ramp).convert("1")),
        "xor": (x ^ y) % 256,
    }


def labels(rng: Rng, regions: int) -> np.ndarray:
    seeds = np.zeros((320, 320), np.uint16)
    seeds[tuple(rng.integers(0, 320, (2, regions)))] = 1 + rng.permutation(regions)
    nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1]
    return seeds[tuple(nearest)]


def fractal(rng: Rng, slope: float) -> np.ndarray:
    """A Gaussian texture whose amplitude falls as a power of frequency."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(320)] * 2)).clip(1 / 320)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(320, 320))) / frequency**slope).real
    return (128 + 35 * (field - field.mean()) / field.std()).clip(0, 255)


def stars(rng: Rng, count: int, width: float) -> np.ndarray:
    """In photons, on a sky of 100."""
    points = np.zeros((384, 384))
    np.add.at(points, tuple(rng.integers(0, 384, (2, count))), 150 * (1 + rng.pareto(1.2, count)))
    return 100 + ndimage.gaussian_filter(points, width)


def mosaic(rgb: np.ndarray, pattern: str) -> np.ndarray:
    sites = np.reshape(["RGB".index(letter) for letter in pattern], (2, 2))
    y, x = np.indices(rgb.shape[:2])
    return rgb[y, x, sites[y % 2, x % 2]]


def through_jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def through_h264(frames: np.ndarray, crf: int) -> np.ndarray:
    """Gray or RGB frames, with sides that are even."""
    import av

    file, form = io.BytesIO(), "gray" if frames.ndim == 3 else "rgb24"
    with av.open(file, "w", format="mp4") as container:
        stream = container.add_stream("libx264", rate=25, options={"crf": str(crf)})
        stream.height, stream.width, stream.thread_count = *frames.shape[1:3], 1
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format=form)))
        container.mux(stream.encode())
    with av.open(io.BytesIO(file.getvalue())) as container:
        return np.stack([frame.to_ndarray(format=form) for frame in container.decode(video=0)])


def panned(image: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """A slow pan and zoom across the middle of a gray image: under a pixel a frame."""
    frame, y, x = np.indices(shape, float)
    zoom = 1 + 0.002 * frame
    y = (y - shape[1] / 2) * zoom + image.shape[0] / 2 + 0.3 * frame
    x = (x - shape[2] / 2) * zoom + image.shape[1] / 2 + 0.7 * frame
    return ndimage.map_coordinates(image.astype(float), [y, x], order=3, mode="mirror")


def as_bytes(image: np.ndarray) -> np.ndarray:
    return np.rint(image).clip(0, 255).astype(np.uint8)
