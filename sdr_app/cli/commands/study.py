"""`sounder study`: redo the paper's study on simulated channels."""

import json
from argparse import Namespace

from sdr_app.cli import options
from sdr_app.cli.argument_types import COUNT, FLAG, FOLDER, Parser, add
from sdr_app.views import tables


def add_arguments(parser: Parser) -> None:
    add(parser, "--outdoor", COUNT, "locations (15)", default=15)
    add(parser, "--indoor", COUNT, "locations (8)", default=8)
    add(
        parser,
        "--realizations",
        COUNT,
        "draws from each model (2000)",
        default=2000,
        dest="analysis.realizations",
    )
    add(parser, "--seed", {"type": int, "metavar": "S"}, "(0)", dest="analysis.seed")
    add(parser, "--figures", FOLDER, "save its figures here")
    add(parser, "--force", FLAG, "overwrite")
    add(parser, "--json", FLAG, "print everything as JSON")


def run(args: Namespace) -> None:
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
