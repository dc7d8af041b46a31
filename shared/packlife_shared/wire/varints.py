"""Series of whole numbers as varints: 0 for unknown, or else 1 more than the zigzagged change."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from packlife_shared.wire.errors import WireError

_MOST_BYTES = 8
_SHIFTS = 7 * np.arange(_MOST_BYTES)


def encode_series(levels: NDArray[np.float64]) -> bytes:
    """A row for each series. NaN is unknown."""
    known = ~np.isnan(levels)
    last_known = np.maximum.accumulate(known * np.arange(levels.shape[1]), axis=1)
    held = np.take_along_axis(np.where(known, levels, 0), last_known, axis=1).astype(np.int64)
    deltas = np.diff(held, prepend=0)
    codes = (known * (((deltas << 1) ^ (deltas >> 63)) + 1)).reshape(-1, 1)
    rests = codes >> _SHIFTS[: max(1, -(-int(codes.max()).bit_length() // 7))]
    is_sent = rests > 0
    is_sent[:, 0] = True
    return bytes(((rests & 127) | (rests > 127) << 7).astype(np.uint8)[is_sent].data)


def decode_series(datas: Sequence[bytes], series: int, length: int) -> NDArray[np.float64]:
    """Indexed by data, series and place."""
    data, each = np.frombuffer(b"".join(datas), np.uint8), series * length
    ends = np.flatnonzero(data < 128)
    last_bytes = np.cumsum([len(one) for one in datas]) - 1
    if len(ends) != each * len(datas) or (ends[each - 1 :: each] != last_bytes).any():
        raise WireError(f"the data does not hold {series} channels of {length} values")
    codes, sizes = data[ends].astype(np.int64), np.diff(ends, prepend=-1)
    longer = np.flatnonzero(sizes > 1)
    for back in range(1, _MOST_BYTES):  # from the highest seven bits down
        codes[longer] = codes[longer] << 7 | data[ends[longer] - back] & 127
        longer = longer[sizes[longer] > back + 1]
    if len(longer):
        raise WireError(f"a number is longer than {_MOST_BYTES} bytes")
    unknown = (codes == 0).reshape(-1, series, length)
    # An even code is a fall of half as much, and an odd one a rise. So 0 changes nothing.
    deltas = (codes >> 1) * (2 * (codes & 1) - 1)
    levels = deltas.reshape(unknown.shape).cumsum(axis=2).astype(float)
    levels[unknown] = np.nan
    return np.asarray(levels)
