"""One block of an image on one back end, and the filter as methods see it."""

from dataclasses import dataclass, replace

from ..backends.interface import LARGEST, Array, Backend, Filter, Radii, Tick


@dataclass(frozen=True)
class Context:
    backend: Backend
    tick: Tick
    origin: Radii = (0, 0, 0)
    """Where the block starts in the whole image."""
    guide: Array | None = None
    """The caller's guide."""
    valid: Array | None = None
    """1 at the pixels that take part, and 0 at holes."""
    passengers: int = 0
    """How many of the last channels are averaged along with the others but never compared."""

    def part(self, index: int, count: int) -> "Context":
        """For one of `count` equal shares of the work."""
        return replace(self, tick=lambda done: self.tick((index + done) / count))

    def compared(self, planes: Array) -> Array:
        return planes[:, : -self.passengers].copy() if self.passengers else planes

    def joined(self, *planes: Array) -> Array:
        """The arrays as the channels of one."""
        first, start = planes[0], 0
        shape = (len(first), sum(array.shape[1] for array in planes), *first.shape[2:])
        whole = self.backend.xp.empty(shape, first.dtype)
        for array in planes:
            whole[:, start : (start := start + array.shape[1])] = array
        return whole

    def blurred(self, planes: Array, radii: Radii) -> Array:
        """A Gaussian blur: the filter with a patch of one pixel and no regard for distances."""
        for axis, radius in enumerate(radii):
            if radius:
                z, y, x = (radius * (other == axis) for other in range(3))
                nlm = Filter((0, 0, 0), (z, y, x), LARGEST, falloff=(radius / 2,) * 3, center=1.0)
                flat = planes[:, :1] * 0.0
                planes = planes + self.backend.change(nlm, flat, planes, lambda _: None)
        return planes
