"""Reading the operator's lines, from a terminal or a pipe."""

import codecs
import logging
import os
import re
import select
import sys
import termios
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from queue import SimpleQueue

log = logging.getLogger(__name__)

_STDIN = 0
_LOCAL_MODES, _CONTROL_CHARACTERS = 3, 6
_ERASE, _ERASE_LINE, _END_OF_INPUT = "\x7f\b", "\x15", "\x04"
# What arrow keys and their like send.
_ESCAPE_SEQUENCE = re.compile(r"\x1b(\[[\d;]*[~A-Za-z]|O[A-Z])")


class Keyboard:
    """Lines from standard input, with `idle` called while nobody types."""

    def __init__(self, idle: Callable[[], None]) -> None:
        self._idle, self._typed, self._ended = idle, "", False
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        self.is_terminal = sys.stdin.isatty()

    def _read(self, wait_s: float) -> str:
        if self._ended or not select.select([_STDIN], [], [], wait_s)[0]:
            return ""
        data = os.read(_STDIN, 4096)
        self._ended = not data
        return self._decoder.decode(data)

    def take_line(self) -> str | None:
        """The next line if it is complete, without waiting."""
        if "\n" not in self._typed:
            self._typed += self._read(0.0)
        if "\n" not in self._typed:
            return None
        line, _, self._typed = self._typed.partition("\n")
        return line.strip()

    def drop_typed(self) -> None:
        """Forget what was typed ahead at a terminal. What a pipe holds was put there on purpose."""
        if not self.is_terminal:
            return
        if self.take_line() is not None:
            log.info("what was typed meanwhile is ignored")
        self._typed = ""
        with suppress(termios.error):
            termios.tcflush(_STDIN, termios.TCIFLUSH)

    def ask(self, prompt: str | Callable[[], str], typed_ahead: bool = False) -> str | None:
        """The next line, or None at the end of the input.

        Args:
            prompt: if it is a function, the prompt is shown anew when its text changes.
            typed_ahead: accept what was typed at a terminal before the prompt appeared.
        """
        text = prompt if callable(prompt) else lambda: prompt
        if not typed_ahead:
            self.drop_typed()
        if self.is_terminal:
            self._converse(text)
        else:
            _show(text() + "\n")
            while "\n" not in self._typed and not self._ended:
                self._idle()
                self._typed += self._read(0.2)
        line, newline, self._typed = self._typed.partition("\n")
        return line.strip() if line or newline else None

    def _converse(self, prompt: Callable[[], str]) -> None:
        """Read a line. A message gets a line of its own, and the prompt returns below it."""
        # Only if it sees each key can this show a half-typed line again.
        with _messages_held() as messages, _key_by_key(sys.stderr.isatty()) as echoes:
            shown = prompt()
            _show(shown + self._typed)
            while "\n" not in self._typed and not self._ended:
                self._idle()
                if messages.are_waiting or prompt() != shown:
                    _show("\n")
                    messages.show()
                    shown = prompt()
                    _show(shown + self._typed)
                keys = self._read(0.2)
                if echoes:
                    self._edit(keys)
                else:
                    self._typed += keys

    def _edit(self, keys: str) -> None:
        for key in _ESCAPE_SEQUENCE.sub("", keys).replace("\t", " "):
            line = self._typed.rpartition("\n")[2]
            if key in _ERASE + _ERASE_LINE:
                count = len(line) if key == _ERASE_LINE else min(len(line), 1)
                self._typed = self._typed[: len(self._typed) - count]
                _show("\b \b" * count)
            elif key == _END_OF_INPUT and not line:
                self._ended = True
                _show("\n")
            elif key == "\n" or key.isprintable():
                # The later lines of a paste are shown after their own prompts.
                _show("" if "\n" in self._typed else key)
                self._typed += key


def _show(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)


class _HeldMessages:
    """The log's records, kept back from its `handlers`."""

    def __init__(self, handlers: list[logging.Handler]) -> None:
        self.handlers = handlers
        self.records: SimpleQueue[logging.LogRecord] = SimpleQueue()

    @property
    def are_waiting(self) -> bool:
        return not self.records.empty()

    def show(self) -> None:
        while self.are_waiting:
            record = self.records.get()
            for handler in self.handlers:
                handler.handle(record)


@contextmanager
def _messages_held() -> Iterator[_HeldMessages]:
    logger = logging.getLogger("sdr_app")
    held = _HeldMessages(logger.handlers)
    logger.handlers = [QueueHandler(held.records)]
    try:
        yield held
    finally:
        logger.handlers = held.handlers
        held.show()


@contextmanager
def _key_by_key(wanted: bool) -> Iterator[bool]:
    """Within the block, the terminal neither gathers lines nor echoes, if that is `wanted`."""
    if not wanted:
        yield False
        return
    before, modes = termios.tcgetattr(_STDIN), termios.tcgetattr(_STDIN)
    modes[_LOCAL_MODES] &= ~(termios.ICANON | termios.ECHO)
    modes[_CONTROL_CHARACTERS][termios.VMIN], modes[_CONTROL_CHARACTERS][termios.VTIME] = 1, 0
    termios.tcsetattr(_STDIN, termios.TCSANOW, modes)
    try:
        yield True
    finally:
        with suppress(termios.error):  # The terminal may have been closed.
            termios.tcsetattr(_STDIN, termios.TCSANOW, before)
