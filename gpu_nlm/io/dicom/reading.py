"""Reads DICOM: one file with any number of frames, or the files of a series as one volume."""

from __future__ import annotations

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..extras import need
from ..picture import BadMember, FileError, Part, Picture, Unsuited, check_size
from . import codecs

if TYPE_CHECKING:
    from pydicom import Dataset

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
ALIKE = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
    "PixelPaddingValue",
    "PixelPaddingRangeLimit",
)
"""In the slices of a volume."""
NEAR = 1e-3
"""Millimetres within which two slices are in one place."""
MOST_FRAMES = 10**6


class Slice(NamedTuple):
    """A frame of a file."""

    file: int
    frame: int
    scale: tuple[float, float]
    position: np.ndarray | None
    orientation: np.ndarray | None


@dataclass(frozen=True)
class DicomStructure:
    datasets: list[Dataset]
    """Without their pixels."""
    slices: list[Slice]
    """In the order of the part's planes."""
    real: bool
    """The slices differ in scale, so the part has real values and not the stored ones."""
    dtype: np.dtype


def series_in(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Those that make up a volume, or several of the same place."""
    groups = defaultdict(list)
    for path in paths:
        # What is wrong with a file is said when it is read by itself.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            dataset = _pydicom().dcmread(path, stop_before_pixels=True, force=True)
            (one,) = _slices([dataset])
            if one.position is not None and one.orientation is not None and "Rows" in dataset:
                alike = [str(dataset.get(name)) for name in ALIKE]
                key = path.parent, *alike, *one.orientation.round(2)
                groups[key].append((int(dataset.get("InstanceNumber") or 0), path, one))
    for group in groups.values():
        group.sort(key=lambda member: member[:2])
        if _as_volumes([one for _, _, one in group]):
            yield [path for _, path, _ in group]


def read(path: Path, most_pixels: float) -> Picture:
    return read_set([path], most_pixels)


def read_set(paths: Sequence[Path], most_pixels: float) -> Picture:
    with warnings.catch_warnings(action="ignore"):  # Of values that bend the standard.
        datasets = []
        for path in paths:
            with _blaming(path, len(paths) > 1):
                datasets.append(_dataset(path))
        first, slices = datasets[0], _slices(datasets)
        check_size((len(slices), first.Rows, first.Columns), 1, most_pixels)
        volumes = _as_volumes(slices)
        slices = [one for volume in volumes for one in volume] if volumes else slices
        real = len({one.scale for one in slices}) > 1
        pixels, dtype = _planes(paths, datasets, slices, real)

    if volumes:
        outer = {"Q": len(volumes), "Z": len(volumes[0])}
    else:
        outer = {_kind_of_frames(first): len(slices)}
    outer = {axis: size for axis, size in outer.items() if size > 1}
    colour = pixels.ndim == 4
    part = Part(
        pixels.reshape(*outer.values(), *pixels.shape[1:]),
        "".join(outer) + ("YXS" if colour else "YX"),
        "rgb" if colour else "gray",
        scale=(1, 0) if real else slices[0].scale,
    )
    picture = Picture("dicom", [_with_padding(part, first, slices, real)], own=["DICOM header"])
    picture.native = DicomStructure(datasets, slices, real, dtype)
    _place(picture, first, volumes[0] if volumes else slices[:1])
    picture.computed = "a planned dose" if first.get("Modality") == "RTDOSE" else ""
    if first.PhotometricInterpretation == "MONOCHROME1":
        picture.own.append("inverted gray scale")
    return picture


def _pydicom() -> ModuleType:
    return need("pydicom", "dicom", "DICOM")


@contextlib.contextmanager
def _blaming(path: Path, is_member: bool) -> Iterator[None]:
    """Names the file that an error is about, where there are several."""
    try:
        yield
    except (FileError, OSError) as error:
        if is_member and not isinstance(error, Unsuited):
            raise BadMember(path, str(error)) from error
        raise


def _dataset(path: Path) -> Dataset:
    pydicom = _pydicom()
    dataset = pydicom.dcmread(path, defer_size=2**16, force=True)
    if "SOPClassUID" not in dataset:
        if dataset.preamble is None:
            raise FileError("it is not a DICOM file.")
        raise Unsuited("it holds no image.")
    if not any(name in dataset for name in PIXEL_DATA):
        if "Image Storage" in dataset.SOPClassUID.name:
            raise FileError(f"it is truncated: {path.name} ends before its pixels.")
        raise Unsuited(f"it holds no image, being {dataset.SOPClassUID.name}.")
    if dataset.get("Modality") == "SEG" or dataset.BitsAllocated == 1:
        raise Unsuited("it is a segmentation, which has no noise.")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return dataset


def _of_frame(dataset: Dataset, frame: int, group: str, name: str) -> Any:
    """An enhanced file says it for each frame or for all, and a classic one at the top."""
    groups = [
        *dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *dataset.get("SharedFunctionalGroupsSequence", []),
    ]
    holders = [item for holder in groups for item in holder.get(group, [])] + [dataset]
    return next((h.get(name) for h in holders if h.get(name) not in (None, "")), None)


def _slices(datasets: list[Dataset]) -> list[Slice]:
    def vector(value: Any, size: int) -> np.ndarray | None:
        return np.array(value, float) if value is not None and np.size(value) == size else None

    slices = []
    for file, dataset in enumerate(datasets):
        frames = int(dataset.get("NumberOfFrames") or 1)
        if frames > MOST_FRAMES:
            raise FileError(f"it is corrupt: its header claims {frames:,} frames.")
        for frame in range(frames):
            slope, intercept = (
                _of_frame(dataset, frame, "PixelValueTransformationSequence", name)
                for name in ("RescaleSlope", "RescaleIntercept")
            )
            position = _of_frame(dataset, frame, "PlanePositionSequence", "ImagePositionPatient")
            cosines = _of_frame(
                dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient"
            )
            scale = float(slope or dataset.get("DoseGridScaling") or 1), float(intercept or 0)
            slices.append(Slice(file, frame, scale, vector(position, 3), vector(cosines, 6)))
    return slices


def _as_volumes(slices: list[Slice]) -> list[list[Slice]] | None:
    """By position along the normal. Echoes and repeats keep the order that they came in."""
    cosines = slices[0].orientation
    placed = []
    for one in slices:
        if one.position is None or one.orientation is None or cosines is None:
            return None
        if not np.allclose(one.orientation, cosines, atol=0.01):
            return None
        placed.append(float(one.position @ np.cross(cosines[:3], cosines[3:])))
    order = np.argsort(placed)
    places = np.split(order, np.flatnonzero(np.diff(np.array(placed)[order]) > NEAR) + 1)
    if len(places) < 2 or len(set(map(len, places))) > 1:
        return None
    return [[slices[index] for index in volume] for volume in np.sort(places).T]


def _kind_of_frames(dataset: Dataset) -> str:
    if any(name in dataset for name in ("FrameTime", "FrameTimeVector", "CineRate")):
        return "T"
    slices = "GridFrameOffsetVector" in dataset or "SliceVector" in dataset
    return "Z" if slices else "Q"


def _planes(
    paths: Sequence[Path], datasets: list[Dataset], slices: list[Slice], real: bool
) -> tuple[np.ndarray, np.dtype]:
    """With the type that they were stored in. Each dataset gives up its pixels."""
    pydicom, pixels = _pydicom(), None
    places = {one[:2]: place for place, one in enumerate(slices)}
    for file, dataset in enumerate(datasets):
        codecs.prepare(pydicom, dataset.file_meta.TransferSyntaxUID)
        frames = [place for key, place in places.items() if key[0] == file]
        for frame in range(len(frames)):
            with _blaming(paths[file], len(paths) > 1):
                plane = _plane(pydicom, dataset, frame)
            if pixels is None:
                dtype = plane.dtype.newbyteorder("=")
                wide = np.result_type(dtype, np.float32) if real else dtype
                pixels = np.empty((len(slices), *plane.shape), wide)
            place = places[file, frame]
            slope, intercept = slices[place].scale
            pixels[place] = plane * slope + intercept if real else plane
        for name in PIXEL_DATA:
            if name in dataset:
                setattr(dataset, name, b"")
    assert pixels is not None
    return pixels, dtype


def _plane(pydicom: ModuleType, dataset: Dataset, frame: int) -> np.ndarray:
    try:
        plane: np.ndarray = pydicom.pixels.pixel_array(dataset, index=frame)
    except Exception as error:
        raise FileError(f"its pixels cannot be read: {' '.join(str(error).split())}") from error
    if dataset.PhotometricInterpretation != "PALETTE COLOR":
        return plane
    # The standard's kinds of image allow RGB only at 8 bits. Some palettes fill just the lower 8.
    colours = pydicom.pixels.apply_color_lut(plane, dataset)[..., :3]
    most = pydicom.pixels.apply_color_lut(np.arange(2**dataset.BitsStored), dataset).max()
    return np.asarray(colours >> 8 if most > 255 else colours, np.uint8)


def _with_padding(part: Part, dataset: Dataset, slices: list[Slice], real: bool) -> Part:
    names = ("PixelPaddingValue", "PixelPaddingRangeLimit", "FloatPixelPaddingValue")
    ends = [value for name in names if isinstance(value := dataset.get(name), int | float)]
    if not ends or part.colour != "gray":
        return part
    if dataset.get("PixelRepresentation"):  # Writers often give a signed value as unsigned.
        ends = [end - 2**16 if end >= 2**15 else end for end in ends]
    if not real:
        return replace(part, nodata=(min(ends), max(ends)))
    valid = np.empty((len(slices), *part.pixels.shape[-2:]), bool)
    for plane, values, one in zip(valid, part.pixels.reshape(valid.shape), slices, strict=True):
        stored = np.rint((values - one.scale[1]) / one.scale[0])
        plane[...] = (stored < min(ends)) | (stored > max(ends))
    return replace(part, valid=valid.reshape(part.pixels.shape))


def _place(picture: Picture, dataset: Dataset, volume: list[Slice]) -> None:
    """Give it its voxel size, and its affine in NIfTI's directions."""
    sizes = _of_frame(dataset, 0, "PixelMeasuresSequence", "PixelSpacing")
    if milliseconds := dataset.get("FrameTime"):
        picture.spacing["T"] = float(milliseconds) / 1000
    if np.size(sizes) != 2:
        return
    picture.spacing |= {"Y": float(sizes[0]), "X": float(sizes[1])}
    between = _between_frames(dataset)
    if between and "Z" in (picture.parts[0].axes or ""):
        picture.spacing["Z"] = abs(between)
    first, last = volume[0], volume[-1]
    if first.position is None or last.position is None or first.orientation is None:
        return
    along_row, along_column = first.orientation[:3], first.orientation[3:]
    step = np.cross(along_row, along_column) * (between or 1)
    if len(volume) > 1:
        steps = np.diff(np.array([one.position for one in volume]), axis=0)
        step = steps.mean(0)
        picture.spacing["Z"] = float(np.linalg.norm(step))
        if not np.allclose(steps, step, atol=0.05 * picture.spacing["Z"]):
            picture.own.append("uneven distances between slices")
    columns = [along_row * float(sizes[1]), along_column * float(sizes[0]), step, first.position]
    picture.affine = np.diag([-1, -1, 1, 1]) @ np.vstack([np.array(columns).T, [0, 0, 0, 1]])


def _between_frames(dataset: Dataset) -> float:
    """Along their normal, for frames that have no positions. 0 if the file does not say."""
    if np.size(offsets := dataset.get("GridFrameOffsetVector")) > 1:
        return float(np.diff(offsets).mean())
    names = "SpacingBetweenSlices", "SliceThickness"
    said = (_of_frame(dataset, 0, "PixelMeasuresSequence", name) for name in names)
    return float(next(filter(None, said), 0))
