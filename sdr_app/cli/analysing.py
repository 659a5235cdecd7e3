"""`analyze`, `sweep`, `azimuth` and `study`. They change nothing that is stored."""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from sdr_app.analysis.channel import Channel
from sdr_app.cli import campaigns, options
from sdr_app.config import AnalysisConfig
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.views import tables
from sdr_app.workflows.inputs import Entry, find_entries

log = logging.getLogger(__name__)


def entries_of(args: Namespace) -> list[Entry]:
    settings = options.chosen_settings(args)
    # A stored location's waveform and receiver settings are facts, and cannot be changed now.
    settings = {table: settings[table] for table in ("analysis", "arrays") if table in settings}
    return find_entries(
        args.inputs, settings, options.channel_reading(args), redone=args.all, only=args.location
    )


def analyze(args: Namespace) -> None:
    results = [entry.analyse().result for entry in entries_of(args)]
    campaigns.print_results(results, args.json, args.details)


def sweep(args: Namespace) -> None:
    from sdr_app.analysis.sweep import sweep as run

    def channels() -> Iterator[tuple[Channel, AnalysisConfig]]:
        for entry in entries_of(args):
            with entry.channel() as channel:
                log.info("%s%s", tables.plain(entry.name), "" if channel else " has no tensors")
                if channel:
                    yield channel, entry.config.analysis

    cases = run(channels(), args.antennas, args.taps, args.snr_db)
    if not cases:
        raise SounderError("no location has usable tensors; `sounder analyze` says why")
    print(json.dumps({"cases": cases}, indent=1) if args.json else tables.sweep_table(cases))


def azimuth(args: Namespace) -> None:
    from sdr_app.views import figures
    from sdr_app.views.spectra import entry_spectra

    for entry in entries_of(args):
        analysis = entry.analysis()
        if not analysis.models:
            log.warning("%s has no tensors", tables.plain(entry.name))
            continue
        spectra = entry_spectra(entry, analysis.models, points=181)
        print(tables.azimuth_table(entry.name, spectra))
        if args.out:
            args.out.mkdir(parents=True, exist_ok=True)
            stem = args.out / (files.file_stem(entry.name, args.out) + ".azimuth")
            with (
                files.whole_file(stem.with_name(stem.name + ".npz"), args.force) as partial,
                partial.open("wb") as file,
            ):
                np.savez(
                    file,
                    format_version=1,
                    rx_deg=spectra.rx_deg,
                    tx_deg=spectra.tx_deg,
                    **spectra.power,
                )
            figures.save(figures.azimuth_per_tap(spectra), stem, ["pdf", "png"], args.force)


def study(args: Namespace) -> None:
    from sdr_app.workflows.study import four_scatterer_spectra, run_study

    found = run_study(options.config_of(args).analysis, args.outdoor, args.indoor)
    print(json.dumps(found, indent=1) if args.json else tables.study_tables(found))
    if args.figures:
        from sdr_app.views import figures

        indoor = [location for case in found["indoor"] for location in case["locations"]]
        for name, figure in {
            "fig4-four-scatterers": figures.azimuth_side_by_side(four_scatterer_spectra()),
            "fig11-outdoor": figures.modelled_against_measured(
                found["outdoor"]["locations"], "full"
            ),
            "fig12-indoor": figures.modelled_against_measured(indoor, "full"),
            "fig13-cdf": figures.location_cdf(found["outdoor"]["locations"] + indoor),
        }.items():
            figures.save(
                figure, args.figures / f"simulated-{name}", ["pdf", "svg", "png"], args.force
            )
