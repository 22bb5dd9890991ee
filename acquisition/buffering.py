"""A capture thread, so that the camera never waits on processing or on the disk."""

import queue
import threading
from collections.abc import Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class ReadAhead(Generic[Item]):
    """Drains an iterator on a thread of its own. Items beyond `capacity` are dropped."""

    def __init__(self, items: Iterator[Item], capacity: int) -> None:
        self._queue: queue.SimpleQueue[Item | None] = queue.SimpleQueue()  # None ends it
        self._failure: BaseException | None = None
        self._thread = threading.Thread(
            target=self._drain, args=(items, capacity), name="capture", daemon=True
        )
        self._thread.start()

    def _drain(self, items: Iterator[Item], capacity: int) -> None:
        try:
            for item in items:
                if self._queue.qsize() < capacity:
                    self._queue.put(item)
        except BaseException as failure:
            self._failure = failure
        self._queue.put(None)

    def __iter__(self) -> Iterator[Item]:
        while self._failure is None:
            try:
                # Short waits, because Windows delivers Ctrl-C only between them.
                item = self._queue.get(timeout=0.05)
            except queue.Empty:
                continue
            if item is None:
                self._queue.put(None)  # for whoever iterates again
                break
            yield item
        if self._failure is not None:
            raise self._failure

    def join(self) -> None:
        """Wait for the iterator to end; its owner must have told it to."""
        self._thread.join()
