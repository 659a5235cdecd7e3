"""`sounder demo`: run a campaign in simulated loopback."""

import logging
from argparse import Namespace
from typing import Any

from sdr_app.cli import campaigns, options
from sdr_app.cli.argument_types import COUNT, DB, FILE, FLAG, HZ, TIME, Parser, add
from sdr_app.cli.arguments import add_campaign, add_channel_reading, add_pacing
from sdr_app.errors import SounderError

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--locations", COUNT, "(15; 8 with switches; 2 with --drive; 1 with --channel)")
    add(parser, "--drive", FLAG, "drive down two streets, with and without a line of sight")
    add(parser, "--scans", COUNT, "of a switched sounder, such as --config byu, in each room (24)")
    add(parser, "--channel", FILE, "play this file's snapshots, one tap per chip")
    add(
        parser,
        "--standard",
        {"metavar": "NAME"},
        "a 3GPP profile: EPA, EVA, ETU, TDL-A to TDL-E, TDL-C300...",
    )
    add(
        parser,
        "--correlation",
        {"choices": ("low", "medium", "high")},
        "of --standard (low)",
        default="low",
    )
    add(parser, "--doppler", HZ, "maximum Doppler shift of --standard (5)", default=5.0)
    add(parser, "--delay-spread", TIME, "of TDL-A to TDL-E (300ns)", default=300e-9)
    add(parser, "--measurement-snr-db", DB, "simulated SNR per chip")
    add(
        parser,
        "--fault",
        {"metavar": "KIND[=SIZE]", "action": "append"},
        "give the radios a fault, such as image, agc or tx-skew=100; docs/data-quality.md "
        "lists them",
    )
    add(parser, "--no-report", FLAG, "do not write report.html")
    add_pacing(parser)
    add_campaign(parser, required=False)
    add_channel_reading(parser)


def run(args: Namespace) -> None:
    # If GNU Radio is missing, say so before a folder is made.
    import sdr_app.radio.graphs.flowgraphs  # noqa: F401
    from sdr_app.workflows.demo import prepare, sound, with_faults

    locations = [with_faults(each, args.fault or []) for each in _simulated_locations(args)]
    args.out = args.out or options.new_campaign_folder("demo")
    source = f"played from {args.channel}" if args.channel else "simulated"
    log.info("Simulated loopback: no radio is used, and the channels are %s.", source)
    with campaigns.open_session(args) as session:
        prepare(locations[0]).correlator()
        campaigns.show_page(session)
        earlier = {each.header.source_id: each for each in session.campaign.read()}
        results, run_ids = {}, []
        for number, location in enumerate(locations, 1):
            header = location.header()
            before = earlier.get(header.source_id)
            if before and not before.ending.interrupted:
                log.info(
                    "[%d/%d] %s is in the campaign already", number, len(locations), header.name
                )
                header, results[before.header.run_id] = before.header, before.result
            else:
                log.info("[%d/%d] sounding %s", number, len(locations), header.name)
                header = header.model_copy(update={"replaces": before and before.header.run_id})
                sound(session, location, header, args.realtime)
            run_ids.append(header.run_id)
        session.deliver()
        ordered = [(results | session.sender.results)[run_id] for run_id in run_ids]
        campaigns.print_results(ordered, args.json)
        if args.drive and not args.json:
            from sdr_app.analysis.campaign_summary import summarise
            from sdr_app.views.summary import plain_text

            print("\n" + plain_text(summarise(ordered)), flush=True)
        if locations[0].config.switching.enabled and not args.json and not args.daemon:
            from sdr_app.cli.switched_summary import print_indoor_table, show_azimuths
            from sdr_app.workflows.inputs import find_entries

            found = find_entries([args.out])
            entries = [e for e in found if e.stored and e.stored.header.run_id in run_ids]
            print_indoor_table(entries)
            show_azimuths(entries[0], None if args.no_report else args.out)
        log.info("campaign: %s", args.out)
        if not args.no_report and not args.daemon:
            campaigns.write_new_report(args.out)
        if args.stay:
            campaigns.stay(session)
    campaigns.require_tensors(ordered, [])


def _simulated_locations(args: Namespace) -> list[Any]:
    from sdr_app.workflows import demo as plans

    config, snr_db = options.config_without_radio(args), args.measurement_snr_db
    if sum(map(bool, (args.channel, args.standard, args.drive))) > 1:
        raise SounderError("give only one of --channel, --standard and --drive")
    if config.switching.enabled:
        from sdr_app.workflows.demo_switched import thinned

        if args.drive or args.channel or args.fault:
            raise SounderError(
                "--drive, --channel and --fault are not simulated behind switches; leave out "
                "either them or [switching]"
            )
        config = thinned(config, args.scans)
        if not args.standard:
            return list(plans.room_locations(config, args.locations or 8, snr_db))
    elif args.scans:
        raise SounderError("--scans is for a switched sounder; add --config byu")
    if args.drive:
        from sdr_app.workflows.demo_drive import drive_locations

        return list(drive_locations(config, args.locations, snr_db))
    if args.channel:
        reading = options.channel_reading(args)
        return list(
            plans.file_locations(config, args.locations or 1, snr_db, args.channel, reading)
        )
    count = args.locations or 15
    if args.standard:
        fading = {
            "correlation": args.correlation,
            "doppler_hz": args.doppler,
            "delay_spread_s": args.delay_spread,
        }
        return list(plans.standard_locations(config, count, snr_db, args.standard, **fading))
    return list(plans.scene_locations(config, count, snr_db))
