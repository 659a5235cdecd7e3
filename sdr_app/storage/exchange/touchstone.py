"""Reading a network analyser's Touchstone file as a channel between its ports."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.storage.exchange.responses import Responses, instrument_text

_OPTIONS = (("hz", "khz", "mhz", "ghz"), ("s", "y", "z", "g", "h"), ("ri", "ma", "db"))
_OPTION_DEFAULTS = ("ghz", "s", "ma")
_NOISE_COLUMNS = 5


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_touchstone(
    path: Path, send_ports: Sequence[int] | None, receive_ports: Sequence[int] | None
) -> Responses:
    """The S-parameters from each sending port to each receiving one. Ports count from 1.

    A two-port file gives S21 unless the ports are named.
    """
    frequencies_hz, matrices = _s_parameters(path)
    count = matrices.shape[1]
    if not send_ports and not receive_ports and count == 2:
        send_ports, receive_ports = [1], [2]
    if not send_ports or not receive_ports:
        half = max(count // 2, 1)
        sides = (range(1, half + 1), range(min(half + 1, count), count + 1))
        send, receive = (",".join(map(str, side)) for side in sides)
        raise SounderError(
            f"{path} has {count} port{'s' * (count > 1)}; say which send and which receive, such "
            f"as --send-ports {send} --receive-ports {receive}"
        )
    for ports in (send_ports, receive_ports):
        if len(set(ports)) < len(ports) or not set(ports) <= set(range(1, count + 1)):
            raise SounderError(f"{path} has ports 1 to {count}; name each once, not {list(ports)}")
    if set(send_ports) & set(receive_ports) and len(send_ports) * len(receive_ports) > 1:
        raise SounderError(
            "a port that both sends and receives would mix its reflection into the channel; "
            "name different ports in --send-ports and --receive-ports"
        )
    values = matrices[:, np.array(receive_ports)[:, None] - 1, np.array(send_ports) - 1]
    if not np.any(values):
        raise SounderError(
            f"{path} holds only zeros between these ports; name the measured ones with "
            "--send-ports and --receive-ports"
        )
    return Responses(np.moveaxis(values, 0, -1)[None], frequencies_hz, are_tones=True)


def _s_parameters(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in hertz, and matrices (frequency, to port, from port)."""
    # scikit-rf's Network tries to unpickle a file first. Its Touchstone class only parses text.
    from skrf.io.touchstone import Touchstone

    file = io.StringIO(_standard_text(path))
    file.name = path.name
    cure = "check that it is whole and that its suffix gives its number of ports"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = Touchstone(file)
            frequencies_hz, matrices = parsed.get_sparameter_arrays()
    except Exception as error:
        raise SounderError(f"{path} is not valid Touchstone ({error}); {cure}") from None
    if not len(frequencies_hz) or parsed.frequency_nb not in (None, len(frequencies_hz)):
        raise SounderError(f"{path} has {len(frequencies_hz)} frequencies, too few; {cure}")
    # In a two-port file, whatever follows a falling frequency passes for noise parameters.
    fell = parsed.noise is not None and np.shape(parsed.noise)[-1] != _NOISE_COLUMNS
    if fell or np.any(np.diff(frequencies_hz) <= 0):
        raise SounderError(
            f"{path}: the frequencies do not rise throughout; keep one sweep in a file, and {cure}"
        )
    if not np.isfinite(matrices).any():
        raise SounderError(f"{path} holds no finite value; export it again")
    return frequencies_hz, matrices


def _standard_text(path: Path) -> str:
    """The file without comments, with decimal points, and with its option line in full."""
    text = re.sub(r"!.*", "", instrument_text(path))
    option_line = re.search(r"(?m)^[ \t]*#(.*)", text)
    if not option_line:
        raise SounderError(
            f"{path} has no option line, so its units are unknown; add one such as '# Hz S RI R 50'"
        )
    if len({" ".join(line.lower().split()) for line in re.findall(r"#(.*)", text)}) > 1:
        raise SounderError(f"{path} has option lines that differ; keep one sweep in a file")
    line = option_line[1].lower().replace(",", ".")
    resistance = re.search(r"\br\s*(\d\S*)", line)
    words = (line.replace(resistance[0], " ") if resistance else line).split()
    chosen = [[word for word in words if word in kind] for kind in _OPTIONS]
    if sum(map(len, chosen)) < len(words) or max(map(len, chosen)) > 1:
        raise SounderError(
            f"{path}: cannot read the option line {option_line[0].strip()[:60]!r}; write it like "
            "'# Hz S RI R 50'"
        )
    full = [(given or [usual])[0] for given, usual in zip(chosen, _OPTION_DEFAULTS, strict=True)]
    before, after = text[: option_line.start()], re.sub(r"#.*", "", text[option_line.end() :])
    # Instruments set to some languages write decimal commas. No point is then left in the data.
    if "." not in after:
        after = re.sub(r"(?<=\d),(?=\d)", ".", after)
    return f"{before}# {' '.join(full)} r {resistance[1] if resistance else 50}{after}"
