"""Decides what to send and when. It has no socket and no clock, so every case can be tested.

The agent first says hello, and sends batches only once the cloud has answered. It then sweeps
through the outbox with a few messages in flight. Whatever goes unanswered or is refused stays
behind the sweep, holding nothing up, and is sent again by a later one.
"""

import logging
import math
import random
import secrets
from dataclasses import dataclass, replace

from packlife_edge.clock import Clock
from packlife_edge.outbox import Outbox, Waiting
from packlife_shared.records import Batch, ClockQuality, Kind, Span
from packlife_shared.wire import topics
from packlife_shared.wire.batches import MAX_RECORDS, encode_batch, split
from packlife_shared.wire.control import Hello, Reply, Welcome

log = logging.getLogger(__name__)

_WINDOW = 4
_RECORDS_A_MESSAGE = 360
_REFUSED_RETRY_S = 3600.0
_HELLO_EVERY_S = 6 * 3600.0
"""A Pi's crystal drifts by seconds a day, so without NTP the time must be asked again."""


class Backoff:
    """Waits that double up to a limit, with jitter so that a fleet does not retry in step."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self._next_s = first_s

    def next_s(self) -> float:
        wait_s = self._next_s * random.uniform(0.75, 1.25)
        self._next_s = min(self._next_s * 2, self._longest_s)
        return wait_s

    def reset(self) -> None:
        self._next_s = self._first_s


@dataclass(frozen=True)
class _Flight:
    kind: Kind
    deadline_s: float


class Delivery:
    def __init__(self, outbox: Outbox, clock: Clock, longest_wait_s: float) -> None:
        self.refusal: str | None = None
        """Why the cloud last turned this agent or its records away."""
        self.certificate: str | None = None
        self.stored_at_s: float | None = None
        self._outbox, self._clock = outbox, clock
        self._hello_wait = Backoff(1.0, longest_wait_s)
        self._answer_wait = Backoff(5.0, longest_wait_s)
        self._nonces: list[int] = []
        self._corrected_to_ms: int | None = None
        self.restart()

    def restart(self) -> None:
        """After a new connection: nothing sent before can be counted on."""
        self._welcomed = False
        self._hello_at_s = 0.0
        self._hello_wait.reset()
        self._flights: dict[Span, _Flight] = {}
        self._swept_to = dict.fromkeys(Kind, 0)
        self._sweep_again_s = dict.fromkeys(Kind, math.inf)
        self._patience_s = self._answer_wait.next_s()

    def due(self, now_s: float) -> list[tuple[str, bytes]]:
        """The messages to publish now, each with the kind that ends its topic."""
        self._expire(now_s)
        messages = []
        if now_s >= self._hello_at_s:
            self._nonces = [*self._nonces[-3:], secrets.randbits(32)]
            self._hello_at_s = now_s + self._hello_wait.next_s()
            messages.append(
                (topics.HELLO, Hello(nonce=self._nonces[-1], certificate=self.certificate).encode())
            )
        if self._welcomed:
            for kind in (Kind.EVENTS, Kind.SAMPLES):
                messages += [(kind.value, encode_batch(b)) for b in self._launch(kind, now_s)]
        return messages

    def receive(self, reply: Reply, now_s: float) -> None:
        if reply.welcome and reply.welcome.nonce in self._nonces:
            self._hear_welcome(reply.welcome, now_s)
        if stored := [Span(*span) for span in reply.stored]:
            self._outbox.acknowledge(stored, self.now_ms())
            self.stored_at_s = now_s
            for span in stored:
                self._flights.pop(span, None)
            if not self._flights:
                self._answer_wait.reset()
        for stream, first_seq, count, reason in reply.refused:
            if flight := self._flights.pop(Span(stream, first_seq, count), None):
                self._refused(f"the cloud refused {count} records: {reason}")
                self._sweep_by(flight.kind, now_s + _REFUSED_RETRY_S)

    def now_ms(self) -> int:
        return self._clock.monotonic_ms() + self._clock.placement().offset_ms

    def _hear_welcome(self, welcome: Welcome, now_s: float) -> None:
        self._nonces.clear()
        self._clock.hear_cloud_time(welcome.time_ms)
        self._welcomed = welcome.enrolled
        if welcome.enrolled:
            self._hello_wait.reset()
            self._hello_at_s = now_s + _HELLO_EVERY_S
        else:
            self._refused("the cloud does not know this pack: run `packlife enroll` there")

    def _refused(self, reason: str) -> None:
        if reason != self.refusal:
            log.warning("%s; the records are kept", reason)
        self.refusal = reason

    def _expire(self, now_s: float) -> None:
        if any(now_s >= flight.deadline_s for flight in self._flights.values()):
            for flight in self._flights.values():
                self._sweep_by(flight.kind, now_s)
            self._flights.clear()
            # Find out with a few bytes whether anyone is listening, before spending more data.
            self._welcomed, self._hello_at_s = False, now_s
            self._patience_s = self._answer_wait.next_s()

    def _sweep_by(self, kind: Kind, time_s: float) -> None:
        self._sweep_again_s[kind] = min(time_s, self._sweep_again_s[kind])

    def _launch(self, kind: Kind, now_s: float) -> list[Batch]:
        launched: list[Batch] = []
        while (in_flight := sum(f.kind is kind for f in self._flights.values())) < _WINDOW:
            waiting = self._next_waiting(kind)
            if not waiting:
                # A sweep starts again only from the end, so no batch can starve those after it.
                if in_flight or now_s < self._sweep_again_s[kind]:
                    break
                self._swept_to[kind], self._sweep_again_s[kind] = 0, math.inf
                continue
            self._swept_to[kind], batch = _join(waiting)
            self._flights[batch.span] = _Flight(kind, now_s + self._patience_s)
            launched.append(batch)
        return launched

    def _next_waiting(self, kind: Kind) -> list[Waiting]:
        most = min(_RECORDS_A_MESSAGE, MAX_RECORDS[kind])
        offset_ms, _ = self._clock.placement()
        waiting = self._outbox.waiting(kind, self._swept_to[kind], most)
        boot = self._clock.boot
        undated = any(b.boot == boot and b.clock is ClockQuality.ESTIMATED for _, b in waiting)
        if undated or offset_ms != self._corrected_to_ms:
            self._outbox.correct_times(boot, offset_ms)
            self._corrected_to_ms = offset_ms
            return self._outbox.waiting(kind, self._swept_to[kind], most)
        return waiting


def _join(waiting: list[Waiting]) -> Waiting:
    """As many of the first batches as make one message, with the id of the last of them."""
    first = waiting[0].batch
    count, end_seq = 0, first.first_seq
    for _, batch in waiting:
        same_source = (batch.stream, batch.clock) == (first.stream, first.clock)
        if not same_source or batch.first_seq != end_seq:
            break
        count, end_seq = count + 1, batch.span.end_seq
    while True:
        joined = replace(first, records=tuple(r for _, b in waiting[:count] for r in b.records))
        if count == 1 or len(next(split(joined)).records) == len(joined.records):
            return Waiting(waiting[count - 1].id, joined)
        count //= 2
