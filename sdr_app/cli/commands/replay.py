"""`sounder replay`: correlate recorded IQ into a campaign."""

from argparse import Namespace
from pathlib import Path

from sdr_app.cli import campaigns, options
from sdr_app.cli.argument_types import COUNT, FLAG, Parser, add
from sdr_app.cli.arguments import (
    add_campaign,
    add_pacing,
)
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import current_results


def add_arguments(parser: Parser) -> None:
    add(
        parser,
        "recordings",
        {"type": Path, "nargs": "+", "metavar": "RECORDING"},
        "files, stems or folders",
    )
    group = parser.add_argument_group("raw files")
    add(group, "--datatype", {"metavar": "TYPE"}, "such as cf32_le or ci16_le")
    add(group, "--channels", COUNT, "receive channels in the recording")
    add(
        group,
        "--layout",
        {"choices": ("interleaved", "sequential")},
        "of the channels in one file (interleaved)",
    )
    add(group, "--variable", {"metavar": "NAME"}, "the array to read from a MATLAB or npz file")
    add(group, "--as-is", FLAG, "read it as told, even if another way shows the code better")
    add(group, "--swap-iq", FLAG, "exchange I and Q")
    add(parser, "--calibration", {"metavar": "FILE"}, "apply this calibration, or 'none'")
    add(parser, "--jobs", COUNT, "recordings to correlate at once (1)", default=1)
    add(
        parser,
        "--scheduler",
        {"metavar": "ADDRESS"},
        "a Dask scheduler whose workers share this storage",
    )
    add(parser, "--report", FLAG, "also write the campaign's report.html")
    add_pacing(parser)
    add_campaign(parser)


def run(args: Namespace) -> None:
    from sdr_app.storage.iq.formats import expand
    from sdr_app.storage.iq.recording import ReadOptions

    rate_hz = getattr(args, "waveform.sample_rate_hz")
    reading = ReadOptions(
        args.datatype, args.channels, rate_hz, args.layout, args.variable, args.swap_iq
    )
    settings, paths = options.chosen_settings(args), expand(args.recordings, reading)
    if args.realtime and (args.jobs > 1 or args.scheduler):
        raise SounderError(
            "--realtime plays one recording at a time; leave out --jobs and --scheduler"
        )
    if args.report and args.daemon:
        raise SounderError("that daemon keeps the campaign; run `sounder report` on its computer")
    with campaigns.open_session(args) as session:
        from sdr_app.workflows.replay import ReplayOptions
        from sdr_app.workflows.replay_batch import replay_all

        campaigns.show_page(session)
        how = ReplayOptions(reading, settings, args.calibration, args.as_is)
        outcome = replay_all(
            session, paths, how, jobs=args.jobs, scheduler=args.scheduler, realtime=args.realtime
        )
        session.deliver()
        results = current_results([*outcome.earlier, *session.sender.results.values()])
        results.sort(key=lambda result: result["started_ns"])
        campaigns.print_results(results, args.json)
        if args.report and results:
            campaigns.write_new_report(args.out)
        if args.stay:
            campaigns.stay(session)
    campaigns.require_tensors(results, outcome.refusals)
