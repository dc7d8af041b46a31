"""Stores a group of messages in one transaction and works out the replies."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from packlife_cloud import metrics
from packlife_cloud.store import certificates, packs, rejections, telemetry
from packlife_cloud.store.database import Connection, UnstorableError, transaction
from packlife_shared.pack import is_pack_id
from packlife_shared.records import Batch, Kind
from packlife_shared.wire import topics
from packlife_shared.wire.batches import MAX_MESSAGE_BYTES, check_times, decode_batch, read_span
from packlife_shared.wire.control import Hello, Reply, Status, Welcome
from packlife_shared.wire.errors import WireError

log = logging.getLogger(__name__)

_BATCH_KINDS = {kind.value for kind in Kind}
_SPANS_A_REPLY = 100


class Message(NamedTuple):
    topic: str
    payload: bytes
    """Cut at the size limit, so that an oversized message takes no more room than any other."""
    size_bytes: int

    @classmethod
    def of(cls, topic: str, payload: bytes | bytearray) -> "Message":
        return cls(topic, bytes(payload[:MAX_MESSAGE_BYTES]), len(payload))


@dataclass
class _Outcome:
    hellos: dict[str, tuple[int, bool]] = field(default_factory=dict)
    certificates: dict[str, str] = field(default_factory=dict)
    renewals: dict[str, str] = field(default_factory=dict)
    arrivals: list[telemetry.Arrival] = field(default_factory=list)
    statuses: dict[str, Status] = field(default_factory=dict)
    rejected: list[rejections.Rejection] = field(default_factory=list)

    def reject(self, message: Message, reason: str) -> None:
        self.rejected.append(
            rejections.Rejection(message.topic, reason[:200], message.size_bytes, message.payload)
        )


def take_in(
    connection: Connection, messages: Sequence[Message], now_ms: Callable[[], int]
) -> list[tuple[str, Reply]]:
    """Returns replies by pack id, once all that they acknowledge is committed.

    If the database is away this raises DatabaseError, nobody is answered, and the agents resend.
    """
    try:
        with transaction(connection):
            outcome = _sort(connection, messages, now_ms())
            stored = telemetry.store(connection, outcome.arrivals)
            outcome.renewals = certificates.renewals(connection, outcome.certificates.items())
            heard = {pack_id for pack_id, (_, enrolled) in outcome.hellos.items() if enrolled}
            heard.update(arrival.pack_id for arrival in outcome.arrivals)
            telemetry.note_agents(connection, heard, outcome.statuses)
            rejections.set_aside(connection, outcome.rejected)
    except (UnstorableError, ValueError, TypeError, ArithmeticError) as error:
        # Something got past the checks. Halve the group until the message stands alone.
        if len(messages) > 1:
            halves = messages[: len(messages) // 2], messages[len(messages) // 2 :]
            return [reply for half in halves for reply in take_in(connection, half, now_ms)]
        outcome, stored = _Outcome(), 0
        outcome.reject(messages[0], f"it cannot be stored: {error}")
        with transaction(connection):
            rejections.set_aside(connection, outcome.rejected)
    metrics.RECORDS.labels("stored").inc(stored)
    metrics.RECORDS.labels("repeated").inc(
        sum(a.batch.span.count for a in outcome.arrivals) - stored
    )
    metrics.MESSAGES.labels("taken").inc(len(messages) - len(outcome.rejected))
    metrics.MESSAGES.labels("rejected").inc(len(outcome.rejected))
    if outcome.rejected:
        topic, reason, *_ = outcome.rejected[0]
        log.warning("set aside %d, such as %.100r: %.200r", len(outcome.rejected), topic, reason)
    return _replies(outcome, now_ms())


def _sort(connection: Connection, messages: Sequence[Message], now_ms: int) -> _Outcome:
    addresses = [_address(message.topic) for message in messages]
    enrolled = packs.enrolled(connection, {address[0] for address in addresses if address})
    outcome = _Outcome()
    for message, address in zip(messages, addresses, strict=True):
        try:
            if address is None:
                raise WireError("the topic does not hold a valid pack id")
            pack_id, kind = address
            if kind == topics.STATUS and not message.payload:
                continue  # someone has cleared the retained status
            if message.size_bytes > MAX_MESSAGE_BYTES:
                raise WireError(f"oversized: the limit is {MAX_MESSAGE_BYTES} bytes")
            if kind == topics.HELLO:
                hello = Hello.decode(message.payload)
                outcome.hellos[pack_id] = hello.nonce, pack_id in enrolled
                if hello.certificate:
                    outcome.certificates[pack_id] = hello.certificate
            if pack_id not in enrolled:
                raise WireError(f"unknown pack: {pack_id} is not enrolled")
            if kind == topics.STATUS:
                outcome.statuses[pack_id] = Status.decode(message.payload)
            elif kind in _BATCH_KINDS:
                outcome.arrivals.append(telemetry.Arrival(pack_id, _batch(kind, message, now_ms)))
            elif kind != topics.HELLO:
                raise WireError("this server does not know this kind of message")
        except WireError as error:
            outcome.reject(message, str(error))
    return outcome


def _address(topic: str) -> tuple[str, str] | None:
    address = topics.parse_up(topic)
    return address if address and is_pack_id(address[0]) else None


def _batch(kind: str, message: Message, now_ms: int) -> Batch:
    batch = decode_batch(Kind(kind), message.payload)
    check_times(batch, now_ms)
    return batch


def _replies(outcome: _Outcome, now_ms: int) -> list[tuple[str, Reply]]:
    replies = [
        (
            pack_id,
            Reply(
                welcome=Welcome(
                    nonce=nonce,
                    time_ms=now_ms,
                    enrolled=enrolled,
                    certificate=outcome.renewals.get(pack_id),
                )
            ),
        )
        for pack_id, (nonce, enrolled) in outcome.hellos.items()
    ]
    stored: defaultdict[str, list[tuple[int, int, int]]] = defaultdict(list)
    for pack_id, batch, _ in outcome.arrivals:
        stored[pack_id].append((batch.stream, batch.first_seq, len(batch.records)))
    for pack_id, spans in stored.items():
        for start in range(0, len(spans), _SPANS_A_REPLY):
            replies.append((pack_id, Reply(stored=tuple(spans[start : start + _SPANS_A_REPLY]))))
    for topic, reason, _, payload in outcome.rejected:
        address, span = _address(topic), read_span(payload)
        if address and address[1] in _BATCH_KINDS and span and span.stream < 2**63:
            refused = (span.stream, span.first_seq, span.count, reason)
            replies.append((address[0], Reply(refused=(refused,))))
    return replies
