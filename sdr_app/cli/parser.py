"""Every command's arguments. An option whose `dest` has a dot sets that configuration key."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sdr_app import __version__
from sdr_app.errors import SounderError
from sdr_app.units import parse_hz, parse_seconds

Parser = argparse.ArgumentParser


def _typed(parse: Callable[[str], Any], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            cause = str(error) if isinstance(error, SounderError) else f"{text!r} is not {wanted}"
            raise argparse.ArgumentTypeError(cause) from None

    return convert


def _positive(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if not (value := parse(text)) > 0:
            raise SounderError(f"it must be above zero, not {text}")
        return value

    return convert


def _finite(text: str) -> float:
    if not abs(value := float(text)) < 1e6:
        raise ValueError
    return value


def _size(text: str) -> tuple[int, int]:
    rx, _, tx = text.partition("x")
    return int(rx), int(tx or rx)


def _list(parse: Callable[[str], Any], example: str) -> Callable[[str], Any]:
    return _typed(lambda text: [parse(part) for part in text.split(",")], f"a list like {example}")


HZ = {"type": _typed(_positive(parse_hz), "a rate"), "metavar": "HZ"}
TIME = {"type": _typed(_positive(parse_seconds), "a time"), "metavar": "TIME"}
COUNT = {"type": _typed(_positive(int), "a whole number"), "metavar": "N"}
DB = {"type": _typed(_finite, "a number"), "metavar": "DB"}
FILE = {"type": Path, "metavar": "FILE"}
FOLDER = {"type": Path, "metavar": "DIR"}
FLAG = {"action": "store_true"}
TEXT = {"metavar": "TEXT"}


def _add(to: Any, flag: str, kind: dict[str, Any], text: str, **more: Any) -> None:
    to.add_argument(flag, help=text, **kind | more)


def _config(parser: Parser) -> None:
    _add(parser, "--config", FILE, "a TOML configuration; the defaults are the paper's")


def _analysis(parser: Parser, swept: bool = False) -> None:
    _config(parser)
    group = parser.add_argument_group("analysis")
    if not swept:
        _add(group, "--taps", COUNT, "taps to model, D (4)", dest="analysis.taps", metavar="D")
        _add(group, "--snr-db", DB, "system SNR (20)", dest="analysis.snr_db", metavar="X")
    _add(
        group,
        "--realizations",
        COUNT,
        "draws from each model (10000)",
        dest="analysis.realizations",
    )
    _add(
        group,
        "--normalize",
        {"choices": ("each", "ensemble")},
        "scale each tensor, or all alike (each)",
        dest="analysis.normalize",
    )
    _add(
        group,
        "--seed",
        {"type": int, "metavar": "S"},
        "of everything random (0)",
        dest="analysis.seed",
    )
    _add(group, "--bin", TIME, "wider delay bins, such as 500ns", dest="analysis.bin_s")
    _add(
        group,
        "--threshold-db",
        DB,
        "delay statistics count taps this far below the peak (30)",
        dest="analysis.threshold_db",
    )
    _add(
        group,
        "--outage",
        DB,
        "outage probability (10)",
        dest="analysis.outage_percent",
        metavar="PERCENT",
    )


def _signal(parser: Parser) -> None:
    group = parser.add_argument_group("waveform")
    _add(group, "--sample-rate", HZ, "such as 8e6, 8M or '8 MS/s'", dest="waveform.sample_rate_hz")
    _add(group, "--carrier", HZ, "(2135M)", dest="waveform.carrier_hz")
    _add(group, "--chip-rate", HZ, "(4M)", dest="waveform.chip_rate_hz")
    _add(group, "--transmitters", COUNT, "(4)", dest="waveform.transmitters")
    _add(group, "--degree", COUNT, "of the m-sequences (12)", dest="waveform.degree")
    _add(
        group,
        "--code",
        {"choices": ("extended", "pure")},
        "2^degree chips, or one fewer (extended)",
        dest="waveform.code",
    )
    _add(
        group,
        "--family",
        {"choices": ("distinct", "shifted")},
        "a sequence each, or shifts of one (distinct)",
        dest="waveform.family",
    )
    exponents = {"type": _list(int, "12,6,4,1"), "action": "append", "metavar": "12,6,4,1"}
    _add(
        group,
        "--polynomial",
        exponents,
        "its exponents; once per transmitter",
        dest="waveform.polynomials",
    )
    _add(
        group,
        "--chips",
        {"metavar": "FILE"},
        "text file of your own chips",
        dest="waveform.chips_file",
    )
    _add(
        group,
        "--reference-waveform",
        {"metavar": "FILE"},
        "one period of your own waveform",
        dest="waveform.reference_file",
    )
    _add(group, "--pulse", {"choices": ("rrc", "rect")}, "(rrc)", dest="waveform.pulse")
    _add(
        group,
        "--rolloff",
        DB,
        "of the root raised cosine (0.25)",
        dest="waveform.rolloff",
        metavar="X",
    )


def _campaign(parser: Parser, required: bool = True) -> None:
    """The options of the commands that measure into a campaign."""
    where = "the campaign's folder" + ("" if required else " (a new one under campaigns/)")
    _add(parser, "--out", FOLDER, where, required=required)
    _add(parser, "--json", FLAG, "print the results as JSON")
    _analysis(parser)
    _signal(parser)
    group = parser.add_argument_group("receiver")
    _add(
        group,
        "--window-taps",
        COUNT,
        "length of the delay window (64)",
        dest="receiver.window_taps",
    )
    _add(
        group,
        "--estimator",
        {"choices": ("joint", "matched")},
        "(joint)",
        dest="receiver.estimator",
    )
    for side in ("rx", "tx"):
        _add(
            group,
            f"--use-{side}",
            {"type": _list(int, "1,2,4"), "metavar": "1,2,4"},
            "only these antennas",
            dest=f"receiver.use_{side}",
        )
    _daemon_link(parser)


def _daemon_link(parser: Parser) -> None:
    group = parser.add_argument_group("daemon")
    _add(group, "--daemon", {"metavar": "ADDRESS"}, "use this daemon, not the folder's own")
    _add(group, "--keys", FOLDER, "CURVE keys, for a daemon on another host")
    _add(group, "--port", {"type": int, "metavar": "N"}, "of the live page (8765, or any free one)")


def _rehearsal(parser: Parser) -> None:
    _add(parser, "--realtime", FLAG, "run at the recording's own pace")
    _add(parser, "--stay", FLAG, "keep the live page up afterwards, until Ctrl-C")


def _channel_reading(parser: Parser) -> None:
    group = parser.add_argument_group("channel files")
    _add(group, "--variable", {"metavar": "NAME"}, "the array to read")
    _add(
        group, "--axes", {"metavar": "ORDER"}, "such as snapshot,rx,tx,delay or rx,tx,tone,snapshot"
    )
    _add(group, "--tap-spacing", TIME, "if the file has no delays_s")
    _add(group, "--tone-spacing", HZ, "if the file has no frequencies_hz")
    _add(group, "--no-align", FLAG, "leave each snapshot's timing as it is (tones)")


def _inputs(parser: Parser, swept: bool = False) -> None:
    _add(
        parser,
        "inputs",
        {"type": Path, "nargs": "+", "metavar": "DIR_OR_FILE"},
        "campaigns or channel files",
    )
    _add(parser, "--location", {"metavar": "NAME"}, "only this location")
    _add(parser, "--all", FLAG, "include takes that were redone")
    _analysis(parser, swept)
    _channel_reading(parser)


def _radio(parser: Parser, required: bool = True) -> None:
    group = parser.add_argument_group("radio")
    _add(
        group,
        "--profile",
        {"metavar": "NAME"},
        "a name from `sounder profiles`, or a file",
        required=required,
    )
    _add(group, "--address", {"metavar": "IP[,IP]"}, "each board's address, or a USB serial number")
    _add(group, "--discover", FLAG, "search for the radio; this broadcasts on the network")
    _add(group, "--virtual", FOLDER, "use a virtual radio, whose air is this folder")
    _add(
        group,
        "--reference",
        {"choices": ("gpsdo", "external", "internal")},
        "of time and frequency",
    )
    _add(group, "--lock-timeout", TIME, "how long to wait for GPS (300 s)", default=300.0)
    _add(group, "--gain", DB, "fixed gain; rx otherwise picks one per location")


def _fixture(parser: Parser) -> None:
    group = parser.add_argument_group("back-to-back calibration")
    _add(group, "--attenuation-db", DB, "loss between the antenna ports", default=0.0)
    _add(group, "--cable-delay", TIME, "delay between them", default=0.0)
    _add(group, "--pairs", FLAG, "one link at a time, not all through a combiner and splitter")


def _demo(parser: Parser) -> None:
    _add(parser, "--locations", COUNT, "(15, or 1 with --channel)")
    _add(parser, "--channel", FILE, "play this file's snapshots, one tap per chip")
    _add(
        parser,
        "--standard",
        {"metavar": "NAME"},
        "a 3GPP profile: EPA, EVA, ETU, TDL-A to TDL-E, TDL-C300...",
    )
    _add(
        parser,
        "--correlation",
        {"choices": ("low", "medium", "high")},
        "of --standard (low)",
        default="low",
    )
    _add(parser, "--doppler", HZ, "maximum Doppler shift of --standard (5)", default=5.0)
    _add(parser, "--delay-spread", TIME, "of TDL-A to TDL-E (300ns)", default=300e-9)
    _add(parser, "--measurement-snr-db", DB, "simulated SNR per chip")
    _add(parser, "--no-report", FLAG, "do not write report.html")
    _rehearsal(parser)
    _campaign(parser, required=False)
    _channel_reading(parser)


def _waveform(parser: Parser) -> None:
    _add(parser, "--out", FILE, "X.sigmf-meta", required=True)
    _add(parser, "--force", FLAG, "overwrite")
    _config(parser)
    _signal(parser)


def _replay(parser: Parser) -> None:
    _add(
        parser,
        "recordings",
        {"type": Path, "nargs": "+", "metavar": "RECORDING"},
        "files, stems or folders",
    )
    group = parser.add_argument_group("raw files")
    _add(group, "--datatype", {"metavar": "TYPE"}, "such as cf32_le or ci16_le")
    _add(group, "--channels", COUNT, "receive channels in the recording")
    _add(
        group,
        "--layout",
        {"choices": ("interleaved", "sequential")},
        "of the channels in one file (interleaved)",
    )
    _add(group, "--variable", {"metavar": "NAME"}, "the array to read from a MATLAB or npz file")
    _add(group, "--as-is", FLAG, "read it as told, even if another way shows the code better")
    _add(group, "--swap-iq", FLAG, "exchange I and Q")
    _add(parser, "--calibration", {"metavar": "FILE"}, "apply this calibration, or 'none'")
    _add(parser, "--jobs", COUNT, "recordings to correlate at once (1)", default=1)
    _add(
        parser,
        "--scheduler",
        {"metavar": "ADDRESS"},
        "a Dask scheduler whose workers share this storage",
    )
    _rehearsal(parser)
    _campaign(parser)


def _analyze(parser: Parser) -> None:
    _add(parser, "--json", FLAG, "print everything as JSON")
    _add(parser, "--details", FLAG, "also print each location's statistics and uncertainties")
    _inputs(parser)


def _sweep(parser: Parser) -> None:
    _add(
        parser,
        "--antennas",
        {"type": _list(_size, "2,4,4x2"), "metavar": "2,4,4x2"},
        "subsets, rx by tx",
        default=[],
    )
    _add(
        parser,
        "--taps",
        {"type": _list(int, "4,7,10"), "metavar": "4,7,10"},
        "values of D",
        default=[],
    )
    _add(
        parser,
        "--snr-db",
        {"type": _list(_finite, "0,10,20"), "metavar": "0,10,20"},
        "system SNRs; with a negative one first, write --snr-db=-10,0",
        default=[],
    )
    _add(parser, "--json", FLAG, "print everything as JSON")
    _inputs(parser, swept=True)


def _output(parser: Parser, kind: dict[str, Any], text: str, required: bool = True) -> None:
    _add(parser, "--out", kind, text, required=required)
    _add(parser, "--force", FLAG, "overwrite")
    _inputs(parser)


def _export(parser: Parser) -> None:
    _add(parser, "--format", {"choices": ("npz", "mat", "csv", "sionna")}, "(npz)", default="npz")
    _output(parser, FOLDER, "receives one file per location")


def _synth(parser: Parser) -> None:
    _add(
        parser,
        "--model",
        {"metavar": "NAME"},
        "full, kronecker, structured, weichselberger or dominant",
        default="structured",
    )
    _add(parser, "--count", COUNT, "tensors to draw (1000)", default=1000)
    _add(parser, "--format", {"choices": ("npz", "mat", "csv", "sionna")}, "(from the file's name)")
    _output(parser, FILE, "the ensemble; for several locations, a folder")


def _report(parser: Parser) -> None:
    _add(parser, "--figures", FOLDER, "also save the figures here, for a paper")
    formats = {"type": _list(str, "pdf,svg,png"), "metavar": "pdf,svg,png"}
    _add(parser, "--figure-formats", formats, "(all three)", default=["pdf", "svg", "png"])
    _output(parser, FILE, "FILE.html")


def _study(parser: Parser) -> None:
    _add(parser, "--outdoor", COUNT, "locations (15)", default=15)
    _add(parser, "--indoor", COUNT, "locations (8)", default=8)
    _add(
        parser,
        "--realizations",
        COUNT,
        "draws from each model (2000)",
        default=2000,
        dest="analysis.realizations",
    )
    _add(parser, "--seed", {"type": int, "metavar": "S"}, "(0)", dest="analysis.seed")
    _add(parser, "--figures", FOLDER, "save its figures here")
    _add(parser, "--force", FLAG, "overwrite")
    _add(parser, "--json", FLAG, "print everything as JSON")


def _daemon(parser: Parser) -> None:
    _add(parser, "--out", FOLDER, "the campaign's folder", required=True)
    _add(parser, "--listen", {"metavar": "ADDRESS"}, "for receivers (a free port on loopback)")
    _add(
        parser,
        "--publish",
        {"metavar": "ADDRESS"},
        "for result subscribers (a free port on loopback)",
    )
    _add(parser, "--keys", FOLDER, "CURVE keys; needed beyond loopback")
    _add(
        parser, "--port", {"type": int, "metavar": "N"}, "of the live page (8765, or any free one)"
    )
    _add(parser, "--private", FLAG, argparse.SUPPRESS)
    _analysis(parser)


def _monitor(parser: Parser) -> None:
    _add(
        parser,
        "source",
        {"metavar": "DIR_OR_ADDRESS"},
        "a campaign folder, or a daemon's result address",
    )
    _add(parser, "--keys", FOLDER, "CURVE keys")
    _add(parser, "--locations", COUNT, "stop after this many have finished")


def _recover(parser: Parser) -> None:
    _add(parser, "out", FOLDER, "the campaign's folder")
    _daemon_link(parser)


def _tx(parser: Parser) -> None:
    _add(parser, "--yes", FLAG, "I am licensed to transmit on this frequency; do not ask")
    _add(parser, "--duration", TIME, "stop after this long")
    _radio(parser)
    _config(parser)
    _signal(parser)


def _rx(parser: Parser) -> None:
    _add(parser, "--plan", FILE, "a list of locations; those measured already are skipped")
    _add(parser, "--encoding", {"metavar": "NAME"}, "of the plan, if not Unicode, such as cp1252")
    _add(parser, "--name", TEXT, "of the first location, if there is no plan")
    _add(parser, "--note", TEXT, "on the first location", default="")
    _add(parser, "--locations", COUNT, "measure this many without asking")
    _add(parser, "--ask", FLAG, "take commands from standard input even if it is no terminal")
    _add(
        parser,
        "--continuous",
        TIME,
        "record every period, for TIME or until Enter",
        nargs="?",
        const=float("inf"),
    )
    _add(parser, "--calibration", FILE, "apply this calibration")
    _radio(parser)
    _fixture(parser)
    _campaign(parser)


def _calibrate(parser: Parser) -> None:
    _add(parser, "--out", FILE, "FILE.h5", required=True)
    _add(parser, "--force", FLAG, "overwrite")
    _add(parser, "--recording", FILE, "a back-to-back recording, instead of a radio")
    _radio(parser, required=False)
    _fixture(parser)
    _config(parser)
    _signal(parser)


def _doctor(parser: Parser) -> None:
    _add(parser, "--out", FOLDER, "where the campaign will go (here)", default=Path())
    _add(parser, "--seconds", TIME, "how long to stream (10)", default=10.0)
    _add(parser, "--continuous", FLAG, "judge the disk for continuous recording")
    _radio(parser, required=False)
    _config(parser)
    _signal(parser)


def _rehearse(parser: Parser) -> None:
    _add(parser, "--profile", {"metavar": "NAME"}, "the radio to imitate (n310)", default="n310")
    _add(parser, "--out", FOLDER, "the campaign's folder (a new one under campaigns/)")
    _add(parser, "--locations", COUNT, "(3)", default=3)
    _add(parser, "--ask", FLAG, "go from location to location by hand")


_COMMANDS: tuple[tuple[str, str, Callable[[Parser], None], str], ...] = (
    ("demo", "sounding:demo", _demo, "run a campaign in simulated loopback"),
    ("replay", "sounding:replay", _replay, "correlate recorded IQ into a campaign"),
    ("waveform", "sounding:waveform", _waveform, "write one transmit period as SigMF"),
    ("analyze", "analysing:analyze", _analyze, "fit the models and print capacities"),
    ("sweep", "analysing:sweep", _sweep, "model errors over antennas, taps and SNR"),
    (
        "azimuth",
        "analysing:azimuth",
        lambda p: _output(p, FOLDER, "save spectra and figures here", False),
        "double-directional azimuth spectra",
    ),
    ("study", "analysing:study", _study, "redo the paper's study on simulated channels"),
    ("report", "writing:report", _report, "write a self-contained HTML report"),
    ("export", "writing:export", _export, "write tensors for other programs"),
    ("synth", "writing:synth", _synth, "draw an ensemble from a fitted model"),
    ("doctor", "radios:doctor", _doctor, "check the installation, disk and radio"),
    ("tx", "radios:transmit", _tx, "transmit the sounding signal"),
    ("rx", "receiving:receive", _rx, "measure locations with a radio"),
    ("calibrate", "receiving:calibrate", _calibrate, "measure the radios back to back"),
    ("rehearse", "radios:rehearse", _rehearse, "run tx and rx on virtual radios"),
    ("profiles", "radios:profiles", lambda p: None, "list the hardware profiles"),
    (
        "flowgraphs",
        "radios:flowgraphs",
        lambda p: _add(p, "folder", FOLDER, "where to put them"),
        "copy out the GNU Radio Companion files",
    ),
    ("daemon", "serving:daemon", _daemon, "run the analysis daemon and its live page"),
    ("monitor", "serving:monitor", _monitor, "show a daemon's live readout in the terminal"),
    ("recover", "serving:recover", _recover, "finish what a crash left undone"),
    (
        "keys",
        "serving:keys",
        lambda p: _add(p, "folder", FOLDER, "where to put them"),
        "make CURVE keys for a daemon on another host",
    ),
)


def build_parser() -> Parser:
    parser = Parser(
        prog="sounder", description="A wideband MIMO channel sounder. Try: sounder demo"
    )
    parser.add_argument("--version", action="version", version=f"mimo-sounder {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, run, add_arguments, summary in _COMMANDS:
        # No abbreviations: a script that used one would break when an option is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=run)
        add_arguments(command)
    return parser
