"""Tells pictures, videos and stores apart: by their content, and else by their endings."""

from pathlib import Path

from .. import io
from ..io import formats, stores, video
from ..io.atomic import is_pipe

PASSED_OVER = (
    # Cameras' raw files, and their side files.
    ".3fr .arw .cr2 .cr3 .dcr .dng .erf .fff .iiq .kdc .mef .mos .nef .nrw .pef .sr2 .srf .srw "
    ".lrv .thm "
    # Microscopes' and slide scanners' own.
    ".bif .eer .ims .lsm .ndpi .qptiff .scn .stk .svs "
    # Sound, and pictures one after the other.
    ".m4a .m4b .mka .wma .mjpeg .mjpg"
)
"""These start as a format does that is read, but their programs could not open what it writes. A
folder's run leaves them out, and one that is named is taken."""


def kind_of(source: Path, target: Path | None = None) -> str:
    """ "zarr", "hdf5" and "video" are streamed, and a "picture" is read whole."""
    if stores.is_zarr(source):
        return "zarr"
    if source == video.STANDARD or is_pipe(source):
        return "video"
    start = io.start_of(source)
    marked = formats.by_marks(start)
    if marked and marked.suffix_optional:  # Its name may end in anything, such as .264.
        return "picture"
    if start.startswith(stores.HDF5_MARK) or stores.named_hdf5(source):
        return "hdf5"
    if video.is_video(source):
        return "video"
    if formats.by_suffix(source):
        return "picture"
    is_video = (target and video.is_video(target)) or (not marked and video.usual_suffix(start))
    return "video" if is_video else "picture"


def is_wanted(found: Path) -> bool:
    """For what lies in a folder. What cannot be looked at is, so that its job says why."""
    try:
        if found.is_dir() and not found.is_symlink():  # A store, or one that cannot be entered.
            return True
        if (suffix := found.suffix.lower()) in PASSED_OVER.split():
            return False
        if io.is_image(found) or stores.named_hdf5(found) or stores.is_zarr(found):
            return True
        if video.is_video(found) and suffix not in video.SHARED_SUFFIXES:
            return True
        start = io.start_of(found)
        return start.startswith(stores.HDF5_MARK) or video.usual_suffix(start) is not None
    except OSError:
        return True
