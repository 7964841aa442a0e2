"""Names for the arrays that callers bring."""

from typing import Any, Protocol, TypeAlias, TypeVar


class Shaped(Protocol):
    """An array of NumPy, CuPy, PyTorch, JAX, Dask or xarray."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> object: ...


class Convertible(Protocol):
    """What NumPy reads as an array, such as a picture of Pillow."""

    @property
    def __array_interface__(self) -> object: ...


ArrayT = TypeVar("ArrayT", bound=Shaped)
NotShaped: TypeAlias = Convertible | list[Any] | tuple[Any, ...]
ArrayLike: TypeAlias = Shaped | NotShaped

Foreign: TypeAlias = Any
"""A caller's array before `borrow`, or a result for it. Its library is found at run time."""
