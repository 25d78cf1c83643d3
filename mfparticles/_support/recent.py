"""A least-recently-used cache with weighted entries, so that a sweep over many models takes bounded memory."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._used = 0.0
        self._entries: OrderedDict[Hashable, tuple[T, float, object]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> T | None:
        try:
            self._entries.move_to_end(key)
            return self._entries[key][0]
        except KeyError:
            return None

    def put(self, key: Hashable, value: T, keep: object = None, weight: float = 1.0) -> T:
        """Store and return `value`. The oldest entries go while the weights exceed the capacity, but never this one.
        `keep` lives as long as the entry: pass the objects whose ids are in `key`, so that no id is used again."""
        with self._lock:
            self._used += weight - self._entries.pop(key, (None, 0.0))[1]
            self._entries[key] = value, weight, keep
            while self._used > self._capacity and len(self._entries) > 1:
                self._used -= self._entries.popitem(last=False)[1][1]
        return value
