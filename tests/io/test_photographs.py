"""The formats of cameras and the web, and the metadata that passes between them."""

import os
import re
import struct
import threading

import imagecodecs
import numpy as np
import OpenEXR
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageSequence, PngImagePlugin

import gpu_nlm
from gpu_nlm import denoise
from gpu_nlm.io import heif

from ..command import command
from ..images import psnr
from .test_files import ICC, opened, pixels, refusal, through

IMAGE = pixels((32, 40, 3))
RECORD = b"\x1c\x02\x74\x00\x0b(c) A Maker"
IPTC = b"8BIM\x04\x04\0\0" + struct.pack(">I", len(RECORD)) + RECORD


def deep(bits, samples=3):
    return (pixels((32, 40, samples), "u2") >> (16 - bits)).squeeze()


def test_iptc_and_comments_stay_in_jpeg_and_tiff(tmp_path):
    segment = b"Photoshop 3.0\0" + IPTC
    extra = b"\xff\xed" + struct.pack(">H", len(segment) + 2) + segment + b"\xff\xeb\0\5JP?"
    Image.fromarray(IMAGE).save(tmp_path / "in.jpg", comment="Grüße".encode(), extra=extra)
    tiff = through(tmp_path / "in.jpg", suffix=".tif").rename(tmp_path / "between.tif")
    for source in (tmp_path / "in.jpg", tiff):
        found = opened(through(source, "--sigma", 9, suffix=".jpg"))
        assert (found.info["photoshop"][0x404], found.info["comment"]) == (RECORD, "Grüße".encode())
    said = command("denoise", tmp_path / "in.jpg", "-o", tmp_path / "a.webp").stderr
    assert "WebP leaves out its IPTC, text" in said
    assert "content credentials" in said


def test_a_pngs_text_goes_into_tiff_and_jpeg(tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Copyright", "A Maker")
    text.add_itxt("Lens", "50 mm ƒ/2", zip=True)
    text.add_itxt("XML:com.adobe.xmp", "<x:xmpmeta/>")
    Image.fromarray(IMAGE).save(tmp_path / "in.png", pnginfo=text)
    with tifffile.TiffFile(through(tmp_path / "in.png", suffix=".tif")) as tiff:
        page = tiff.pages.first
        assert (page.tags[33432].value, page.description) == ("A Maker", "Lens: 50 mm ƒ/2")
        assert page.tags[700].value == b"<x:xmpmeta/>"
    assert opened(through(tmp_path / "out.tif", suffix=".png")).info["xmp"] == b"<x:xmpmeta/>"
    comment = opened(through(tmp_path / "in.png", suffix=".jpg")).info["comment"]
    assert comment.decode() == "Copyright: A Maker\nLens: 50 mm ƒ/2"


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".avif", ".gif"])
def test_a_lossy_file_that_needs_nothing_is_not_encoded_again(tmp_path, suffix):
    Image.fromarray(IMAGE).save(source := tmp_path / f"in{suffix}")
    assert through(source, "--sigma", 0).read_bytes() == source.read_bytes()
    expected = denoise(np.array(opened(source).convert("RGB")), 15)
    found = opened(through(source, "--sigma", 15)).convert("RGB")
    assert psnr(found, expected) > psnr(opened(source).convert("RGB"), expected) + 3


def test_a_misnamed_file_keeps_its_format_with_its_name(tmp_path):
    Image.fromarray(IMAGE).save(tmp_path / "a.jpg", "PNG")
    assert "it is PNG" in command("denoise", tmp_path / "a.jpg", "-o", tmp_path / "out").stderr
    assert np.array_equal(opened(tmp_path / "out" / "a.jpg"), denoise(IMAGE))
    said = command("denoise", tmp_path / "a.jpg", "-o", tmp_path / "b.jpg").stderr
    assert "it is PNG; the result is JPEG" in said


def test_an_apngs_default_image_stays_out_of_its_animation(tmp_path):
    first, *rest = (Image.fromarray(np.roll(IMAGE, 9 * n, 1)) for n in range(3))
    options = {"save_all": True, "append_images": rest, "default_image": True, "duration": [30, 70]}
    first.save(tmp_path / "in.png", **options)
    with Image.open(through(tmp_path / "in.png", "--sigma", 15)) as found:
        assert found.default_image
        frames = [(np.array(f), f.info.get("duration")) for f in ImageSequence.Iterator(found)]
    assert [duration for _, duration in frames[1:]] == [30, 70]
    assert np.array_equal(frames[0][0], denoise(IMAGE, 15))
    assert np.array_equal([f for f, _ in frames[1:]], denoise(np.stack(rest), 15, time_axis=0))


def test_an_apng_of_one_frame(tmp_path):
    from gpu_nlm.io import png

    control = [(b"acTL", struct.pack(">II", 1, 0))]
    control.append((b"fcTL", struct.pack(">5I2H2B", 0, 40, 32, 0, 0, 1, 10, 0, 0)))
    (tmp_path / "in.png").write_bytes(b"".join(png._encode(IMAGE, control)))
    assert np.array_equal(opened(through(tmp_path / "in.png")), denoise(IMAGE))


def test_an_animated_gif_keeps_its_timing_and_transparency(tmp_path):
    frames = np.stack([np.roll(pixels((24, 24)), n, 1) for n in range(3)])[..., None].repeat(4, -1)
    frames[..., 3] = 255 * np.tri(24, dtype="u1")
    first, *rest = map(Image.fromarray, frames)
    first.save(
        tmp_path / "in.gif", save_all=True, append_images=rest, duration=[30, 70, 50], loop=2
    )
    with Image.open(through(tmp_path / "in.gif", "--sigma", 15)) as gif:
        found = [
            (np.array(f.convert("RGBA")), f.info["duration"]) for f in ImageSequence.Iterator(gif)
        ]
        assert ([duration for _, duration in found], gif.info["loop"]) == ([30, 70, 50], 2)
    assert np.array_equal([frame[..., 3] for frame, _ in found], frames[..., 3])


def test_a_pipe_is_written_into_and_not_replaced(tmp_path):
    Image.fromarray(IMAGE).save(tmp_path / "a.png")
    os.mkfifo(pipe := tmp_path / "pipe.png")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    assert command("denoise", tmp_path / "a.png", "-o", pipe).exit_code == 0
    reader.join()
    assert pipe.is_fifo()
    assert np.array_equal(imagecodecs.png_decode(received[0]), denoise(IMAGE))
    assert "- is for video" in command("denoise", tmp_path / "a.png", "-o", "-").stderr


CODECS = {
    ".avif": (imagecodecs.avif_decode, imagecodecs.avif_encode, {"level": 100}),
    ".jxl": (imagecodecs.jpegxl_decode, imagecodecs.jpegxl_encode, {"lossless": True}),
    ".jp2": (imagecodecs.jpeg2k_decode, imagecodecs.jpeg2k_encode, {"codecformat": "jp2"}),
    ".j2k": (imagecodecs.jpeg2k_decode, imagecodecs.jpeg2k_encode, {"codecformat": "j2k"}),
}


@pytest.mark.parametrize(
    ("suffix", "bits", "samples"),
    [
        (".avif", 8, 3),
        (".avif", 10, 4),
        (".avif", 12, 3),
        (".jxl", 8, 1),
        (".jxl", 10, 3),
        (".jxl", 16, 4),
        (".jp2", 12, 1),
        (".jp2", 16, 3),
        (".j2k", 8, 3),
    ],
)
def test_lossless_files_keep_their_depth(tmp_path, suffix, bits, samples):
    decode, encode, options = CODECS[suffix]
    image = deep(bits, samples).astype("u1" if bits == 8 else "u2")
    (source := tmp_path / f"in{suffix}").write_bytes(encode(image, bitspersample=bits, **options))
    sigma, more = 15 * 2 ** (bits - 8), {"data_range": 2**bits - 1} if bits < 16 else {}
    expected = np.atleast_3d(image).copy()
    if samples == 4:
        more["mask"] = image[..., 3] > 0
    expected[..., :3] = denoise(expected[..., :3], sigma, **more)
    result = command("denoise", source, "-o", tmp_path / f"out{suffix}", "--sigma", sigma)
    assert result.stderr == ""
    assert np.array_equal(decode((tmp_path / f"out{suffix}").read_bytes()), expected.squeeze())
    wide = imagecodecs.png_decode(through(source, "--sigma", 0, suffix=".png").read_bytes())
    assert np.allclose(wide / np.iinfo(wide.dtype).max, image / (2**bits - 1), atol=1e-5)


def test_deep_jpeg_xl_is_not_called_linear(tmp_path):
    from gpu_nlm import io

    np.save(tmp_path / "in.npy", deep(16))
    (tmp_path / "linear.jxl").write_bytes(imagecodecs.jpegxl_encode(deep(16), lossless=True))
    for name, transfer in (("in.npy", 13), ("linear.jxl", 8)):
        target = through(tmp_path / name, "--sigma", 0, suffix=".jxl")
        assert io.read(target).native[1] == transfer
        assert np.array_equal(imagecodecs.jpegxl_decode(target.read_bytes()), deep(16))


def test_jpeg_2000_keeps_its_boxes(tmp_path):
    box = struct.pack(">I", 14) + b"xml <geo/>"
    (tmp_path / "in.jp2").write_bytes(imagecodecs.jpeg2k_encode(IMAGE, codecformat="jp2") + box)
    assert through(tmp_path / "in.jp2").read_bytes().endswith(box)
    assert "XML" in command("denoise", tmp_path / "in.jp2", "-o", tmp_path / "a.png").stderr


@pytest.mark.parametrize(("bits", "copies"), [(8, 1), (10, 1), (10, 53)])
def test_heic(tmp_path, bits, copies):
    image, exif = (
        np.tile(deep(bits).astype("u1" if bits == 8 else "u2"), (1, copies, 1)),
        Image.Exif(),
    )
    exif[315] = "A Maker"
    mode, options = "RGB" if bits == 8 else "RGB;10", {"exif": exif.tobytes(), "icc_profile": ICC}
    options |= {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    pillow_heif.encode(mode, (40 * copies, 32), image.tobytes(), tmp_path / "in.heic", **options)
    sigma = 15 * 2 ** (bits - 8)
    target = through(tmp_path / "in.heic", "--sigma", sigma)
    found = pillow_heif.open_heif(target, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    assert (found.mode, found.info["icc_profile"], b"A Maker" in found.info["exif"]) == (
        mode,
        ICC,
        True,
    )
    assert psnr(np.asarray(found), denoise(image, sigma, data_range=2**bits - 1), 2**bits) > 44


def test_heic_pixels_outlive_the_decoder(tmp_path):
    lossless = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    pillow_heif.encode("RGB", IMAGE.shape[1::-1], IMAGE.tobytes(), tmp_path / "a.heic", **lossless)
    found = heif.read(tmp_path / "a.heic", 1e6).parts[0].pixels
    assert np.array_equal(found, IMAGE)
    assert (found if found.base is None else found.base).flags.owndata


@pytest.mark.parametrize(
    ("height", "width", "size"), [(9000, 12000, 512), (16384, 16384, 1024), (100, 140000, 1024)]
)
def test_a_heic_grid_has_no_more_tiles_than_readers_take(height, width, size):
    assert heif.tile_size(height, width) == size


@pytest.mark.parametrize(("kind", "white"), [(5, 255), (6, 65535), (5, 1000), (2, 4095), (3, 255)])
def test_ppm_and_pgm_keep_their_values(tmp_path, kind, white):
    image = (pixels((20, 24, 3 if kind % 3 == 0 else 1)) / 255 * white).astype(
        "u1" if white < 256 else ">u2"
    )
    header = b"P%d\n# made here\n24 20\n%d\n"
    body = image.tobytes() if kind > 3 else " ".join(map(str, image.ravel())).encode()
    (tmp_path / "in.ppm").write_bytes(header % (kind, white) + body)
    more = {"data_range": 2 ** white.bit_length() - 1} if white < 65535 else {}
    expected = denoise(image, white / 17, **more)
    found = through(tmp_path / "in.ppm", "--sigma", white / 17).read_bytes()
    found = re.sub(rb"# Denoised by gpu-nlm .*\n", b"", found, count=1)
    assert found == header % (kind if kind > 3 else kind + 3, white) + expected.tobytes()


def test_exr_denoises_the_colour_and_copies_the_rest(tmp_path):
    planes = (pixels((6, 24, 24)) / 99).astype("f2")
    planes[3] = 1
    channels = dict(zip(["R", "G", "B", "A", "Z", "Crypto.R"], planes, strict=True))
    header = {"compression": OpenEXR.PIZ_COMPRESSION, "type": OpenEXR.scanlineimage, "owner": "Me"}
    OpenEXR.File(header, dict(channels)).write(str(tmp_path / "in.exr"))
    found = OpenEXR.File(str(through(tmp_path / "in.exr", "--sigma", 0.15)), separate_channels=True)
    planes[:3] = denoise(planes[:3], 0.15, channel_axis=0)
    assert np.array_equal([found.channels()[name].pixels for name in channels], planes)
    assert (found.header()["owner"], found.header()["compression"]) == ("Me", header["compression"])


@pytest.mark.parametrize("suffix", [".avif", ".heic", ".jxl", ".jp2", ".ppm", ".gif", ".exr"])
def test_conversion_truncation_and_the_limit(tmp_path, suffix):
    image = IMAGE / np.float32(255) if suffix == ".exr" else IMAGE // 64 * 64
    np.save(tmp_path / "in.npy", image)
    source = through(tmp_path / "in.npy", "--sigma", 0, suffix=suffix).rename(
        tmp_path / f"a{suffix}"
    )
    back = np.load(through(source, "--sigma", 0, suffix=".npy"))
    assert np.array_equal(np.moveaxis(back, 0, -1) if suffix == ".exr" else back, image)
    target = tmp_path / "b.npy"
    assert "--max-megapixels" in refusal(source, target, "--max-megapixels", 0.001)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 7 // 8])
    assert "truncated" in refusal(source, target)


def test_a_result_that_rings_stays_within_the_files_bits(tmp_path):
    square = np.zeros((48, 64), "u2")
    square[12:36, 16:48] = 4095
    (tmp_path / "in.jp2").write_bytes(
        imagecodecs.jpeg2k_encode(square, bitspersample=12, reversible=True)
    )
    words = "denoise", tmp_path / "in.jp2", "-o", tmp_path / "out.npy", "--sigma", 800
    assert command(*words).exit_code == 0
    assert (
        np.load(tmp_path / "out.npy").max()
        == 4095
        < gpu_nlm.denoise(square, 800, data_range=4095).max()
    )
