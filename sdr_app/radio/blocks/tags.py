"""Time as stream tags. A float cannot hold an epoch time to the sample, so it stays a Fraction."""

from fractions import Fraction
from typing import Any

import pmt

#: UHD's tag: (whole seconds, fraction) of the tagged sample.
RX_TIME = pmt.intern("rx_time")
RX_RATE = pmt.intern("rx_rate")
#: A break in a replayed stream whose time is rough (same form) or unknown (nil).
ROUGH_TIME = pmt.intern("sounder_rough_time")


def time_value(time_s: Fraction | None) -> Any:
    if time_s is None or time_s < 0:
        return pmt.PMT_NIL
    seconds, fraction = divmod(time_s, 1)
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(float(fraction)))


def time_of(value: Any) -> Fraction | None:
    """The time in a tag, to the picosecond, which is also what a recording keeps."""
    if not pmt.is_tuple(value):
        return None
    seconds, fraction = (
        pmt.to_uint64(pmt.tuple_ref(value, 0)),
        pmt.to_double(pmt.tuple_ref(value, 1)),
    )
    return seconds + Fraction(round(fraction * 1e12), 10**12)


def stamps_in(block: Any, count: int, trusts_time: bool) -> dict[int, tuple[Fraction | None, bool]]:
    """The breaks in the next `count` samples of a block's first input.

    Each is given by its place among them, its time if known, and whether that time is exact.
    """
    tags, first = block.get_tags_in_window(0, 0, count), block.nitems_read(0)
    return {
        tag.offset - first: (time_of(tag.value), key is RX_TIME and trusts_time)
        # Without hardware time, gr-soapy marks an overflow only by repeating rx_rate.
        for key in (RX_RATE, ROUGH_TIME, RX_TIME)
        for tag in tags
        if pmt.eq(tag.key, key)
    }
