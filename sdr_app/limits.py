"""Sizes beyond which input is refused. docs/configuration.md lists them."""

MAX_ANTENNAS = 64
MAX_WINDOW_TAPS = 1024
MAX_MODEL_TAPS = 256
MAX_TENSOR_ELEMENTS = 4096  # rx * tx * D: the side of the full correlation matrix
MAX_SOLVED_TAPS = 4608  # tx * window with its guards: the side of the Gram matrix
MAX_REALIZATIONS = 1_000_000
MAX_PERIOD_SAMPLES = 1 << 21
MAX_SNAPSHOTS = 100_000
MAX_MESSAGE_BYTES = 64 << 20
MAX_TEXT_BYTES = 64 << 20
MAX_TONES = 1 << 18
MAX_SWEEP_BYTES = 1 << 30
MAX_NAME_CHARACTERS = 200
