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
