"""The blocks of GNU Radio Companion: a top layer, beside the command line."""

import sdr_app.radio  # noqa: F401  (quietens GNU Radio's log before anything imports it)
