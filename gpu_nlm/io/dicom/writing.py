"""Writes DICOM as a derived image, which can never pass for its original."""

from __future__ import annotations

import copy
import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ..extras import need
from ..picture import FileError, Picture, Record
from .reading import PIXEL_DATA, Slice

if TYPE_CHECKING:
    from pydicom import Dataset

STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "DigitalSignaturesSequence",
    "MACParametersSequence",
)
PALETTE = range(0x00281101, 0x00281225)
OF_GRAY = ("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTSequence")
TEXTS = ("PN", "LO", "SH", "ST", "LT", "UT", "UC")
LOSSY_SYNTAXES = ("1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.81")


def split(picture: Picture) -> Iterator[Picture]:
    """One for each file of a series."""
    part, structure = picture.parts[0], picture.native
    planes = _planes(picture)
    places = {one.file: place for place, one in enumerate(structure.slices)}
    for file, dataset in enumerate(structure.datasets):
        own = replace(structure, datasets=[dataset], slices=[structure.slices[places[file]]])
        yield replace(picture, parts=[replace(part, pixels=planes[places[file]])], native=own)


def write(picture: Picture, file: BinaryIO) -> None:
    pydicom = need("pydicom", "dicom", "DICOM")
    if picture.format != "dicom":
        raise FileError("only DICOM can be written as DICOM, which needs a patient and a study.")
    with warnings.catch_warnings(action="ignore"):
        dataset = copy.deepcopy(picture.native.datasets[0])
        _parse(pydicom, dataset)
        syntax = dataset.file_meta.TransferSyntaxUID
        name = next(name for name in PIXEL_DATA if name in dataset)
        data = _stored(picture, dataset)
        _mark_derived(
            pydicom, dataset, picture.record or Record(""), hashlib.sha256(data).hexdigest()
        )
        for stale in (*STALE, name):
            dataset.pop(stale, None)
        if picture.parts[0].colour == "rgb":
            if (model := dataset.PhotometricInterpretation) != "RGB":
                picture.notes.append(f"its colours were {model}, and are now RGB")
            _mark_rgb(dataset, picture.native.dtype)
        kind = {"PixelData": "OW" if picture.native.dtype.itemsize > 1 else "OB"}
        dataset.add_new(name, kind.get(name, "OF" if name == "FloatPixelData" else "OD"), data)
        if syntax.is_compressed:
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
            if (note := f"it was {syntax.name}, and is now uncompressed") not in picture.notes:
                picture.notes.append(note)
        if syntax in LOSSY_SYNTAXES:
            dataset.LossyImageCompression = "01"
        dataset.preamble = bytes(128)  # It may hold a TIFF header, whose offsets are now wrong.
        pydicom.dcmwrite(file, dataset, enforce_file_format=True)


def _parse(pydicom: ModuleType, dataset: Dataset) -> None:
    """Each element, as some files misstate their encoding. Text that is not in the character set
    that the file names keeps its bytes."""
    for raw in list(dataset.elements()):
        element = dataset[raw.tag]
        if element.VR == "SQ":
            for item in element.value:
                _parse(pydicom, item)
        elif (
            element.VR in TEXTS and isinstance(raw.value, bytes) and "\ufffd" in str(element.value)
        ):
            dataset[raw.tag] = pydicom.DataElement(raw.tag, element.VR, raw.value)


def _extended(old: str | bytes | None, between: str, new: str, most: int) -> str | bytes:
    """The old text is cut short if it must be."""
    if not old:
        return new[:most]
    tail = (between + new)[: most // 2 if len(old) + len(between + new) > most else most]
    if isinstance(old, bytes):
        return old.rstrip()[: most - len(tail)] + tail.encode()
    return old[: most - len(tail)] + tail


def _planes(picture: Picture) -> np.ndarray:
    part = picture.parts[0]
    return part.pixels.reshape(-1, *part.pixels.shape[-3 if part.colour == "rgb" else -2 :])


def _stored(picture: Picture, dataset: Dataset) -> bytes:
    """The frames in the file's own order and units."""
    structure = picture.native
    order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    dtype = structure.dtype.newbyteorder(order)

    def stored(plane: np.ndarray, one: Slice) -> np.ndarray:
        if structure.real:
            plane = (plane.astype(float) - one.scale[1]) / one.scale[0]
            plane = plane if dtype.kind == "f" else np.rint(plane)
        if dtype.kind != "f" and dataset.PhotometricInterpretation != "PALETTE COLOR":
            low = -(2 ** (dataset.BitsStored - 1)) if dtype.kind == "i" else 0
            plane = plane.clip(low, low + 2**dataset.BitsStored - 1)
        return plane.astype(dtype)

    frames = sorted(zip(_planes(picture), structure.slices, strict=True), key=lambda f: f[1].frame)
    data = bytearray()
    for plane, one in frames:
        data += stored(plane, one).tobytes()
    data += bytes(len(data) % 2)
    return bytes(data)


def _mark_rgb(dataset: Dataset, dtype: np.dtype) -> None:
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        del dataset[PALETTE.start : PALETTE.stop]
        for name in OF_GRAY:
            dataset.pop(name, None)
        dataset.BitsAllocated = dataset.BitsStored = 8 * dtype.itemsize
        dataset.HighBit = dataset.BitsStored - 1
    dataset.PhotometricInterpretation, dataset.SamplesPerPixel = "RGB", 3
    dataset.PlanarConfiguration = 0


def _mark_derived(pydicom: ModuleType, dataset: Dataset, record: Record, digest: str) -> None:
    """UIDs follow from the old ones and the settings, so a resumed run continues its series."""
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = old = dataset.get("SOPInstanceUID") or ""
    dataset.SourceImageSequence = [*(dataset.get("SourceImageSequence") or []), source]
    earlier = dataset.get("DerivationDescription")
    dataset.DerivationDescription = _extended(earlier, "; ", record.brief, 1024)

    series = str(dataset.get("SeriesInstanceUID"))
    dataset.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[series, record.run])
    dataset.SOPInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[old, record.run, digest])
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SeriesDescription = _extended(dataset.get("SeriesDescription"), " ", "denoised", 64)

    def derived(values: Any) -> list[str]:
        rest = [] if not values or isinstance(values, str) else list(values)[1:]
        return ["DERIVED", *(rest or ["SECONDARY"])]

    dataset.ImageType = derived(dataset.get("ImageType"))
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for group in dataset.get(name, []):
            for element in group.iterall():
                if element.keyword == "FrameType":
                    element.value = derived(element.value)
