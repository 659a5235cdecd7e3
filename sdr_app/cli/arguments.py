"""The groups of options that several commands share."""

from pathlib import Path
from typing import Any

from sdr_app.cli.argument_types import (
    BAND,
    COUNT,
    DB,
    FILE,
    FLAG,
    FOLDER,
    HZ,
    TIME,
    Parser,
    add,
    list_of,
)
from sdr_app.cli.waveform_arguments import add_waveform


def add_config(parser: Parser) -> None:
    add(parser, "--config", FILE, "a TOML file, or indoor or byu; the defaults are the paper's")


def add_analysis(parser: Parser, swept: bool = False) -> None:
    add_config(parser)
    group = parser.add_argument_group("analysis")
    if not swept:
        add(group, "--taps", COUNT, "taps to model, D (4)", dest="analysis.taps", metavar="D")
        add(group, "--snr-db", DB, "system SNR (20)", dest="analysis.snr_db", metavar="X")
    add(
        group,
        "--realizations",
        COUNT,
        "draws from each model (10000)",
        dest="analysis.realizations",
    )
    add(
        group,
        "--normalize",
        {"choices": ("each", "ensemble")},
        "scale each tensor, or all alike (each)",
        dest="analysis.normalize",
    )
    add(
        group,
        "--seed",
        {"type": int, "metavar": "S"},
        "of everything random (0)",
        dest="analysis.seed",
    )
    add(group, "--bin", TIME, "wider delay bins, such as 500ns", dest="analysis.bin_s")
    add(
        group,
        "--threshold-db",
        DB,
        "delay statistics count taps this far below the peak (30)",
        dest="analysis.threshold_db",
    )
    add(
        group,
        "--outage",
        DB,
        "outage probability (10)",
        dest="analysis.outage_percent",
        metavar="PERCENT",
    )
    add(
        group,
        "--segment",
        {"metavar": "LENGTH"},
        "analyse a run in segments of this length, such as 50ms, 10m or 40wl (wavelengths)",
        dest="analysis.segment",
    )


def add_campaign(parser: Parser, required: bool = True) -> None:
    """The options of the commands that measure into a campaign."""
    where = "the campaign's folder" + ("" if required else " (a new one under campaigns/)")
    add(parser, "--out", FOLDER, where, required=required)
    add(parser, "--json", FLAG, "print the results as JSON")
    add_analysis(parser)
    add_waveform(parser)
    group = parser.add_argument_group("receiver")
    add(
        group,
        "--window-taps",
        COUNT,
        "length of the delay window (64)",
        dest="receiver.window_taps",
    )
    add(
        group,
        "--estimator",
        {"choices": ("joint", "matched")},
        "(joint)",
        dest="receiver.estimator",
    )
    for side in ("rx", "tx"):
        add(
            group,
            f"--use-{side}",
            {"type": list_of(int, "1,2,4"), "metavar": "1,2,4"},
            "only these antennas",
            dest=f"receiver.use_{side}",
        )
    add(
        group,
        "--conjugate-rx",
        {"type": list_of(int, "2,4"), "metavar": "2,4"},
        "undo swapped I and Q on these antennas",
        dest="receiver.conjugate_rx",
    )
    add(
        group,
        "--usrp-ratio",
        COUNT,
        "master clock over sample rate, to undo the USRPs' filter droop",
        dest="receiver.usrp_ratio",
    )
    add_daemon_link(parser)


def add_daemon_link(parser: Parser) -> None:
    group = parser.add_argument_group("daemon")
    add(group, "--daemon", {"metavar": "ADDRESS"}, "use this daemon, not the folder's own")
    add(group, "--keys", FOLDER, "CURVE keys, for a daemon on another host")
    add(group, "--port", {"type": int, "metavar": "N"}, "of the live page (8765, or any free one)")


def add_pacing(parser: Parser) -> None:
    add(parser, "--realtime", FLAG, "run at the recording's own pace")
    add(parser, "--stay", FLAG, "keep the live page up afterwards, until Ctrl-C")


def add_channel_reading(parser: Parser) -> None:
    group = parser.add_argument_group("channel files")
    add(group, "--variable", {"metavar": "NAME"}, "the array or trace to read")
    add(
        group, "--axes", {"metavar": "ORDER"}, "such as snapshot,rx,tx,delay or rx,tx,tone,snapshot"
    )
    add(group, "--tap-spacing", TIME, "if the file has no delays_s")
    add(group, "--tone-spacing", HZ, "if the file has no frequencies_hz")
    add(group, "--no-align", FLAG, "leave each snapshot's timing as it is (tones)")
    add(group, "--band", BAND, "use only these tones, such as 5.3G:5.8G")
    windows = {"choices": ("none", "hann", "hamming", "blackman"), "default": "none"}
    add(group, "--window", windows, "the taper over the tones (none)")
    for flag, verb in (("--send-ports", "send"), ("--receive-ports", "receive")):
        ports = {"type": list_of(int, "1,2"), "metavar": "1,2"}
        add(group, flag, ports, f"the Touchstone ports that {verb}")


def add_inputs(parser: Parser, swept: bool = False) -> None:
    add(
        parser,
        "inputs",
        {"type": Path, "nargs": "+", "metavar": "DIR_OR_FILE"},
        "campaigns or channel files",
    )
    add(parser, "--location", {"metavar": "NAME"}, "only this location")
    add(parser, "--all", FLAG, "include takes that were redone")
    add_analysis(parser, swept)
    add_channel_reading(parser)


def add_output(parser: Parser, kind: dict[str, Any], text: str, required: bool = True) -> None:
    add(parser, "--out", kind, text, required=required)
    add(parser, "--force", FLAG, "overwrite")
    add_inputs(parser)
