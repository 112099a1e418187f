"""Arrays that are reused once nothing refers to them.

A solver can then make a new vector for each term of its formula, and still allocate nothing after
its first few iterations.
"""

import math
import threading
import weakref
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from .._checks import Array

# Arrays that start at the same place in a page evict one another from the cache.
_PAGE, _LINE, _STAGGER = 4096, 64, 9


class Pool:
    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self._slots: dict[int, list[tuple[memoryview, Callable[[], object]]]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[DTypeLike]]:
        return Pool, (self.dtype,)

    def empty(self, *shape: int) -> Array:
        size = math.prod(shape) * self.dtype.itemsize
        with self._lock:
            slots = self._slots.setdefault(size, [])
            index = next((index for index, (_, user) in enumerate(slots) if user() is None), len(slots))
            memory = slots.pop(index)[0] if index < len(slots) else _allocate(size, index * _STAGGER * _LINE)
            # Every view of this array refers to it, so it lives as long as any of them.
            array = np.frombuffer(memory, self.dtype)
            slots.append((memory, weakref.ref(array)))
        return array.reshape(shape)


def _allocate(size: int, offset: int) -> memoryview:
    block = np.empty(size + _PAGE, np.uint8)
    first = (offset - block.ctypes.data) % _PAGE
    return block[first : first + size].data
