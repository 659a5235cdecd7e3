"""Binary chips: m-sequences, or those that the user gives."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from sdr_app.config.schema import WaveformConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.spectrum import Spectrum, shifted_copies, through_pulse


def _register_bits(polynomial: int) -> list[int] | None:
    """One cycle of the shift register from all ones, or None if it is not of maximal length."""
    degree = polynomial.bit_length() - 1
    start = state = (1 << degree) - 1
    bits = []
    for _ in range(start):
        bits.append(state & 1)
        state = state >> 1 | ((state & polynomial).bit_count() & 1) << (degree - 1)
        if state == start:
            return bits if len(bits) == start else None
    return None


def m_sequence(exponents: Sequence[int]) -> np.ndarray:
    """Chips of +1 (bit 0) and -1 (bit 1), shape (2**degree - 1,).

    `exponents` [12, 6, 4, 1] is x^12 + x^6 + x^4 + x + 1, the recurrence
    s[n+12] = s[n+6] ^ s[n+4] ^ s[n+1] ^ s[n], started from all ones.
    """
    if not exponents or min(exponents) < 0 or not 5 <= max(exponents) <= 18:
        raise SounderError(
            f"polynomial {list(exponents)} must list exponents of degree 5 to 18, "
            "like [12, 6, 4, 1]"
        )
    bits = _register_bits(sum(1 << power for power in {0, *exponents}))
    if bits is None:
        raise SounderError(
            f"polynomial {list(exponents)} is not primitive, so it gives no m-sequence; "
            "check its exponents, or give the chips themselves in chips_file"
        )
    return 1.0 - 2.0 * np.array(bits)


def _primitive_polynomials(degree: int) -> Iterator[list[int]]:
    for polynomial in range((1 << degree) + 1, 2 << degree, 2):
        # An even number of terms is divisible by x + 1.
        if polynomial.bit_count() % 2 and _register_bits(polynomial):
            yield [power for power in range(degree, 0, -1) if polynomial >> power & 1]


def _given_chips(rows: Sequence[str]) -> np.ndarray:
    if any(set(row) - set("01") for row in rows) or len({len(row) for row in rows}) != 1:
        raise SounderError("chips must be one string of 0s and 1s per transmitter, all one length")
    return np.array([[1.0 - 2.0 * int(bit) for bit in row] for row in rows])


@lru_cache(maxsize=8)
def transmit_chips(config: WaveformConfig) -> np.ndarray:
    """Every transmitter's period as +1 and -1, shape (tx, chips). Do not modify it."""
    count = config.transmitters
    needed = 1 if config.family == "shifted" else count
    if config.chips:
        chips = _given_chips(config.chips)
    else:
        polynomials = config.polynomials or list(
            islice(_primitive_polynomials(config.degree), needed)
        )
        sequences = [m_sequence(exponents) for exponents in polynomials]
        if len({len(sequence) for sequence in sequences}) > 1:
            raise SounderError("all polynomials must have the same degree")
        chips = np.array(sequences)
        if config.code == "extended":
            chips = np.pad(chips, ((0, 0), (0, 1)), constant_values=1.0)
    if len(chips) != needed:
        raise SounderError(
            f"{count} transmitters of the {config.family} family need {needed} codes, but there "
            f"are {len(chips)}; change waveform.transmitters, the degree or the codes given"
        )
    return shifted_copies(chips, config)


def mirrored(exponents: Sequence[int]) -> list[int]:
    """The reciprocal polynomial, whose m-sequence is this one's backwards: [9, 5] gives [9, 4]."""
    degree = max(exponents)
    return sorted({degree - power for power in {0, *exponents}} - {0}, reverse=True)


def spectrum(config: WaveformConfig) -> Spectrum:
    """Binary chips on every transmitter."""
    return through_pulse(transmit_chips(config), config)
