"""Finds a folder for compiled kernels that this user can both read and write."""

import os
import tempfile


def own_folder(wanted: str) -> str | None:
    """`wanted` if it is this user's. Otherwise one of their own within it, or else beside it.

    CuPy writes files that only their owner can read, so users of one volume cannot share a folder.
    """
    user = os.geteuid() if hasattr(os, "geteuid") else 0
    wanted = wanted.rstrip(os.sep) or wanted
    for folder in (wanted, os.path.join(wanted, f"user-{user}"), f"{wanted}-user-{user}"):
        try:
            os.makedirs(folder, exist_ok=True)
            if os.stat(folder).st_uid == user or folder != wanted:
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            pass
    return None
