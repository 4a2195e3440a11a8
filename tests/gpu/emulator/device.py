"""The emulated device's memory, and a record of what it was asked to do."""

import collections
import weakref


class OutOfMemoryError(MemoryError):
    pass


class Device:
    """`capacity` is what the driver reports. `withheld` bytes of it fail anyway, as if others took them."""

    def __init__(self):
        self._buffers = {}
        self.restart()

    def restart(self):
        """Stop counting what earlier tests have left for the garbage collector."""
        for release in list(self._buffers.values()):
            release.detach()
        self.used, self._buffers = 0, {}
        self.reset()

    def reset(self):
        self.capacity, self.withheld, self.pool_limit, self.peak = 1 << 30, 0, 0, self.used
        self.launches = collections.Counter()  # by kernel or function
        self.uploads, self.downloads = [], []  # the bytes of each

    def charge(self, host):
        """Count the buffer under a NumPy array as device memory, for as long as it lives."""
        while hasattr(host.base, "base"):
            host = host.base
        key, size = id(host), getattr(host, "nbytes", 0)
        if key in self._buffers:
            return
        if self.used + size > min(self.capacity - self.withheld, self.pool_limit or self.capacity):
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes (allocated so far: {self.used:,} bytes)")
        self.used += size
        self.peak = max(self.peak, self.used)
        self._buffers[key] = weakref.finalize(host, self._release, key, size)

    def _release(self, key, size):
        del self._buffers[key]
        self.used -= size


DEVICE = Device()
