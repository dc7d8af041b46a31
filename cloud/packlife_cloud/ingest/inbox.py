"""The messages that wait for the database, shared fairly between the topics they came on."""

import threading
from collections import OrderedDict, deque

from packlife_cloud.ingest.intake import Message
from packlife_shared.wire.batches import MAX_RECORDS, read_span

_OVERHEAD_BYTES = 500
_MOST_RECORDS = max(MAX_RECORDS.values())


class Inbox:
    """Bounded. What does not fit is dropped unanswered, which is safe: agents send it again."""

    def __init__(self, most_bytes: int = 128 << 20, most_a_topic: int = 2000) -> None:
        self.dropped = 0
        self._most_bytes, self._most_a_topic = most_bytes, most_a_topic
        self.bytes = 0
        self._queues: OrderedDict[str, deque[Message]] = OrderedDict()
        self._changed = threading.Condition()

    def put(self, message: Message) -> None:
        with self._changed:
            waiting = len(self._queues.get(message.topic, ()))
            # Half the room is kept for topics with little waiting, so a flood drowns only itself.
            room_bytes = self._most_bytes // 2 if waiting >= 8 else self._most_bytes
            if waiting >= self._most_a_topic or self.bytes + _cost(message) > room_bytes:
                self.dropped += 1
                return
            self._queues.setdefault(message.topic, deque()).append(message)
            self.bytes += _cost(message)
            self._changed.notify()

    def take(self, timeout_s: float, most_messages: int, most_records: int) -> list[Message]:
        """Waits for the first message only, then takes one from each topic in turn."""
        taken: list[Message] = []
        with self._changed:
            self._changed.wait_for(lambda: self._queues, timeout_s)
            while self._queues and len(taken) < most_messages and most_records > 0:
                topic, waiting = self._queues.popitem(last=False)
                message = waiting.popleft()
                if waiting:
                    self._queues[topic] = waiting
                self.bytes -= _cost(message)
                is_json = message.payload.startswith(b"{")
                span = None if is_json else read_span(message.payload)
                most_records -= min(span.count, _MOST_RECORDS) if span else 1
                taken.append(message)
        return taken


def _cost(message: Message) -> int:
    return len(message.payload) + len(message.topic) + _OVERHEAD_BYTES
