"""`demo`, `replay` and `waveform`."""

import logging
from argparse import Namespace
from typing import Any

from sdr_app.cli import campaigns, options
from sdr_app.errors import SounderError
from sdr_app.storage.campaign import current_results

log = logging.getLogger(__name__)


def _simulated_locations(args: Namespace) -> list[Any]:
    from sdr_app.workflows import demo as plans

    config, snr_db = options.config_of(args), args.measurement_snr_db
    if args.channel and args.standard:
        raise SounderError("give either --channel or --standard")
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


def demo(args: Namespace) -> None:
    # If GNU Radio is missing, say so before a folder is made.
    import sdr_app.radio.flowgraphs  # noqa: F401
    from sdr_app.storage.files import numbered
    from sdr_app.workflows.demo import prepare, sound

    locations = _simulated_locations(args)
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
        ordered = [(results | session.courier.results)[run_id] for run_id in run_ids]
        campaigns.print_results(ordered, args.json)
        log.info("campaign: %s", args.out)
        if not args.no_report and not args.daemon:
            from sdr_app.views.report import write_report
            from sdr_app.workflows.inputs import find_entries

            path = next(
                p for name in numbered("report") if not (p := args.out / f"{name}.html").exists()
            )
            write_report(path, find_entries([args.out]), args.out.resolve().name)
            log.info("report: %s", path)
        if args.stay:
            campaigns.stay(session)
    campaigns.require_tensors(ordered, [])


def replay(args: Namespace) -> None:
    from sdr_app.storage.recording import Reading
    from sdr_app.storage.recording_formats import expand

    rate_hz = getattr(args, "waveform.sample_rate_hz")
    reading = Reading(
        args.datatype, args.channels, rate_hz, args.layout, args.variable, args.swap_iq
    )
    settings, paths = options.chosen_settings(args), expand(args.recordings, reading)
    if args.realtime and (args.jobs > 1 or args.scheduler):
        raise SounderError(
            "--realtime plays one recording at a time; leave out --jobs and --scheduler"
        )
    with campaigns.open_session(args) as session:
        from sdr_app.workflows.replay import ReplayOptions
        from sdr_app.workflows.replay_batch import replay_all

        campaigns.show_page(session)
        how = ReplayOptions(reading, settings, args.calibration, args.as_is)
        outcome = replay_all(
            session, paths, how, jobs=args.jobs, scheduler=args.scheduler, realtime=args.realtime
        )
        session.deliver()
        results = current_results([*outcome.earlier, *session.courier.results.values()])
        results.sort(key=lambda result: result["started_ns"])
        campaigns.print_results(results, args.json)
        if args.stay:
            campaigns.stay(session)
    campaigns.require_tensors(results, outcome.refusals)


def waveform(args: Namespace) -> None:
    from sdr_app.storage.config_file import load_waveform
    from sdr_app.storage.sigmf_writer import write_waveform

    sent = load_waveform(options.config_of(args))
    path = write_waveform(args.out, sent.period, sent.sample_rate_hz, args.force)
    log.info(
        "%s: %d transmitters, %d samples at %g MS/s",
        path,
        *sent.period.shape,
        sent.sample_rate_hz / 1e6,
    )
