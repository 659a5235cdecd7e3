"""`sounder keys`: make CURVE keys for a daemon on another host."""

import logging
from argparse import Namespace

from sdr_app.cli.argument_types import (
    FOLDER,
    Parser,
    add,
)
from sdr_app.daemon.addresses import make_keys

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "folder", FOLDER, "where to put them")


def run(args: Namespace) -> None:
    make_keys(args.folder)
    log.info("keys are in %s; copy the folder to the other host, and give both --keys", args.folder)
