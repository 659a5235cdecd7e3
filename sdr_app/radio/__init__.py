"""The only package that imports GNU Radio and UHD: blocks, flowgraphs, devices, GPS time."""

import os

# GNU Radio logs to standard output by default, where it would corrupt `--json`.
os.environ.setdefault("GR_CONF_LOG_LOG_FILE", "stderr")
os.environ.setdefault("GR_CONF_LOG_LOG_LEVEL", "warn")
os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
