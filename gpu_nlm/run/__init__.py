"""Takes a call through a back end: in blocks, on a GPU's streams, or as Dask chunks.

complete.py has the way of one call.
"""
