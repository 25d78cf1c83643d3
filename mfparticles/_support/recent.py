"""A cache that forgets what was used longest ago, so that a sweep over many models takes bounded memory."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    def __init__(self, room: float) -> None:
        self._room = room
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
        """`keep` lives as long as the entry: the objects whose ids are in `key`. The newest entry always stays."""
        with self._lock:
            self._used += weight - self._entries.pop(key, (None, 0.0))[1]
            self._entries[key] = value, weight, keep
            while self._used > self._room and len(self._entries) > 1:
                self._used -= self._entries.popitem(last=False)[1][1]
        return value
