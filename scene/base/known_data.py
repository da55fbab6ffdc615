"""Finding users' arrays again by their checksum, since a result names its data but does not hold it."""

import threading
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

Data = TypeVar("Data")

# Set by hand: some minutes of a car's recordings at a low rate, and little beside the memory of a run.
_KEPT_BYTES = 256_000_000


class KnownData(Generic[Data]):
    """All that is still in use, and the most recent even if it is not. An entry is never out of date."""

    def __init__(self) -> None:
        self._in_use: WeakValueDictionary[str, Data] = WeakValueDictionary()
        self._recent: dict[str, tuple[Data, int]] = {}
        self._lock = threading.Lock()

    def add(self, checksum: str, data: Data, size: int) -> None:
        """`size` is the memory that the data holds, in bytes."""
        with self._lock:
            self._in_use[checksum] = data
            self._recent.pop(checksum, None)
            if size <= _KEPT_BYTES:
                self._recent[checksum] = data, size
            while sum(kept for _, kept in self._recent.values()) > _KEPT_BYTES:
                del self._recent[next(iter(self._recent))]

    def get(self, checksum: str) -> Data | None:
        return self._in_use.get(checksum)
