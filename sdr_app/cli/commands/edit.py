"""`sounder edit`: change what describes a campaign's locations, and never what was measured."""

import logging
from argparse import Namespace
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from sdr_app.cli.argument_types import COUNT, FILE, FLAG, FOLDER, TEXT, Parser, add
from sdr_app.cli.place_arguments import add_position, allow_negative_values, position_given
from sdr_app.errors import SounderError
from sdr_app.records.header import Position
from sdr_app.storage.campaign import place_text
from sdr_app.storage.campaign.edits import EditLog
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.track_file import read_track, unix_time_s, zone_of
from sdr_app.views.tables import plain
from sdr_app.workflows.editing import Draft

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    allow_negative_values(parser)
    add(parser, "campaign", FOLDER, "with nothing else, its takes are listed")
    add(parser, "location", {"metavar": "NAME", "nargs": "?"}, "the location to change")
    add(parser, "--take", COUNT, "only this take of it")
    group = parser.add_argument_group("what to change; 'none' clears a value")
    add(group, "--name", TEXT, "a new name")
    add(group, "--note", TEXT, "a new note")
    add_position(group, "--position", "the receiver's")
    add_position(group, "--tx-position", "the transmitter's; of every location if none is named")
    add(group, "--distance", {"metavar": "METRES"}, "from the transmitter")
    sight = group.add_mutually_exclusive_group()
    add(sight, "--los", {"metavar": "yes|no", "nargs": "?", "const": "yes"}, "line of sight")
    add(sight, "--nlos", {"action": "store_const", "const": "no"}, "no line of sight", dest="los")
    standing = group.add_mutually_exclusive_group()
    add(standing, "--discard", FLAG, "leave it out of every result")
    add(standing, "--restore", FLAG, "count it again")
    add(standing, "--prefer", FLAG, "count the take that --take names, and not the others")
    group = parser.add_argument_group("from files")
    add(group, "--csv", FILE, "a table with a row of changes for each location")
    add(group, "--track", FILE, "a GPX or CSV track; for every location if none is named")
    add(group, "--track-start", {"metavar": "TIME"}, "the track's time at the first sample")
    add(group, "--time-zone", {"metavar": "ZONE"}, "of times that name none: UTC, or +02:00")
    add(group, "--encoding", {"metavar": "NAME"}, "of a table, if not Unicode, such as cp1252")
    group = parser.add_argument_group("earlier edits").add_mutually_exclusive_group()
    add(group, "--undo", FLAG, "take back the latest edit; repeat it for the ones before")
    add(group, "--history", FLAG, "list the edits that are in force")


def run(args: Namespace) -> None:
    campaign = Campaign(args.campaign)
    if not campaign.locations.is_dir():
        raise SounderError(f"{args.campaign} is not a campaign folder; check the path")
    values = _values(args)
    changes = values or args.name is not None or args.prefer or args.csv or args.track
    _refuse_idle_options(args, values, bool(changes))
    if args.undo:
        log.info("undone: %s", plain(EditLog.read(campaign.edits).undo().description))
    elif args.history:
        for edit in EditLog.read(campaign.edits).in_force().values():
            print(f"{_local_time(edit.time_ns)}  {plain(edit.description)}")
    elif changes:
        changed = _draft(campaign, args, values).save(_description(args))
        _list(each for each in campaign.read() if each.header.run_id in changed)
        log.info("%d take(s) changed; --undo takes that back", len(changed))
    else:
        draft = Draft(campaign)
        _list(draft.named(args.location, args.take) if args.location else draft.takes)


def _values(args: Namespace) -> dict[str, Any]:
    """The changes that the options state outright, other than the name."""
    cells = {"note": args.note, "distance_m": args.distance, "los": args.los}
    values = place_text.labels_in({k: text for k, text in cells.items() if text is not None}, ".")
    for key in ("position", "tx_position"):
        if words := getattr(args, key):
            values[key] = position_given(words)
    if args.discard or args.restore:
        values["discarded"] = args.discard
    return values


def _refuse_idle_options(args: Namespace, values: dict[str, Any], changes: bool) -> None:
    """An option that would have no effect is a slip, and is never passed over."""
    needs_name = values.keys() - {"tx_position"} or args.name is not None or args.prefer
    faults = {
        "--undo and --history are about the whole campaign; give them by themselves": (
            (args.undo or args.history) and (changes or args.location)
        ),
        "name the location to change, after the folder": (
            not args.location and (needs_name or args.take or args.track_start)
        ),
        "--csv names its own locations; give it by itself": args.csv and args.location,
        "--prefer needs --take N": args.prefer and not args.take,
        "all takes of a location share its name; leave out --take": args.name and args.take,
        "--track-start and --time-zone go with --track": (
            not args.track and (args.track_start or args.time_zone)
        ),
    }
    if fault := next((text for text, holds in faults.items() if holds), None):
        raise SounderError(fault)


def _draft(campaign: Campaign, args: Namespace, values: dict[str, Any]) -> Draft:
    draft = Draft(campaign)
    takes = draft.named(args.location, args.take) if args.location else draft.takes
    if not takes:
        raise SounderError(f"{campaign.folder} holds no finished location; check the path")
    draft.set(takes, **values)
    if args.name is not None:
        draft.set(takes, name=place_text.name_of(args.name))
    if args.prefer:
        draft.prefer(args.location, args.take)
    if args.csv:
        draft.set_from_table(args.csv, args.encoding)
    if str(args.track) == place_text.NONE:
        draft.set(takes, track=())
    elif args.track:
        zone = zone_of(args.time_zone) if args.time_zone else None
        track, start_s = read_track(args.track, args.encoding, zone), None
        if args.track_start and track.is_utc:
            start_s = unix_time_s(args.track_start, zone)
        elif args.track_start:
            start_s = place_text.number_of(args.track_start, "--track-start")
        if len(takes) > 1 and (start_s is not None or not track.is_utc):
            raise SounderError(
                "a track that is laid from a given start fits one take only; name the location, "
                "and add --take N if it has several"
            )
        draft.set_track(takes, track, start_s)
    return draft


def _description(args: Namespace) -> str:
    words = [args.location] if args.location else []
    for key, value in vars(args).items():
        if key not in ("campaign", "location", "run") and value not in (None, False):
            shown = " ".join(value) if isinstance(value, list) else "" if value is True else value
            words.append(f"--{key.replace('_', '-')} {shown}".strip())
    return " ".join(words).encode(errors="replace").decode()


def _local_time(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns / 1e9):%Y-%m-%d %H:%M:%S}"


def _position_text(position: Position | None) -> str:
    return f"{position.latitude_deg:.6f},{position.longitude_deg:.6f}" if position else ""


def _list(takes: Iterable[StoredLocation]) -> None:
    rows = [
        {
            "location": each.header.name,
            "take": str(each.take.number if each.take else 1),
            "time": _local_time(each.header.started_ns),
            "state": each.take.state if each.take else "current",
            "verdict": "good" if each.result["verdict"]["good"] else "redo",
            "position": _position_text(each.header.position),
            "transmitter": _position_text(each.header.tx_position),
            "distance m": f"{each.header.distance_m:g}" if each.header.distance_m else "",
            "sight": {True: "LOS", False: "NLOS", None: ""}[each.header.los],
            "fixes": str(len(each.ending.track) or ""),
            "note": each.header.note,
        }
        for each in takes
    ]
    used = [key for key in next(iter(rows), ()) if any(row[key] for row in rows)]
    table = [used, *([plain(row[key]) for key in used] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())
