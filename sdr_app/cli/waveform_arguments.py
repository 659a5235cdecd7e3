"""The options that say which waveform is sent."""

from sdr_app.cli.argument_types import COUNT, DB, HZ, Parser, add, list_of


def add_waveform(parser: Parser) -> None:
    group = parser.add_argument_group("waveform")
    kinds = {"choices": ("pn", "zadoff-chu", "multitone")}
    add(group, "--waveform", kinds, "the family (pn)", dest="waveform.kind")
    add(group, "--sample-rate", HZ, "such as 8e6, 8M or '8 MS/s'", dest="waveform.sample_rate_hz")
    add(group, "--carrier", HZ, "(2135M)", dest="waveform.carrier_hz")
    rate = group.add_mutually_exclusive_group()
    text = "measured, such as 20M; it sets the chip rate, and a sample rate to suit"
    add(rate, "--bandwidth", HZ, text, dest="waveform.chip_rate_hz")
    add(rate, "--chip-rate", HZ, "the same (4M)", dest="waveform.chip_rate_hz")
    add(group, "--transmitters", COUNT, "(4)", dest="waveform.transmitters")
    add(group, "--degree", COUNT, "the code has 2^degree chips (12)", dest="waveform.degree")
    add(
        group,
        "--code",
        {"choices": ("extended", "pure")},
        "2^degree chips, or one fewer (extended)",
        dest="waveform.code",
    )
    add(
        group,
        "--family",
        {"choices": ("distinct", "shifted")},
        "a sequence each, or shifts of one (distinct)",
        dest="waveform.family",
    )
    exponents = {"type": list_of(int, "12,6,4,1"), "action": "append", "metavar": "12,6,4,1"}
    add(
        group,
        "--polynomial",
        exponents,
        "its exponents; once per transmitter",
        dest="waveform.polynomials",
    )
    add(
        group,
        "--chips",
        {"metavar": "FILE"},
        "text file of your own chips",
        dest="waveform.chips_file",
    )
    add(
        group,
        "--reference-waveform",
        {"metavar": "FILE"},
        "one period of your own waveform",
        dest="waveform.reference_file",
    )
    add(
        group,
        "--reference-datatype",
        {"metavar": "TYPE"},
        "of a raw reference (the recording's, or cf32_le)",
        dest="waveform.reference_datatype",
    )
    add(group, "--tones", COUNT, "of a multitone (4094)", dest="waveform.tones")
    add(group, "--tone-step", HZ, "between a multitone's tones", dest="waveform.tone_spacing_hz")
    add(group, "--pulse", {"choices": ("rrc", "rect")}, "(rrc)", dest="waveform.pulse")
    add(
        group,
        "--rolloff",
        DB,
        "of the root raised cosine (0.25)",
        dest="waveform.rolloff",
        metavar="X",
    )
