"""The line that a long call shows."""

import io
import threading

import pytest

from mpbayes.compute import waiting
from mpbayes.compute.progress import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.spoke = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "thinking [" in text:
            self.spoke.set()
        return super().write(text)


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_call_says_what_it_is_doing_unless_a_bar_does(monkeypatch, shown):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(waiting, "PATIENCE", 0.001)

    @waiting.long_call("thinking")
    def call(progressbar):
        with progress("counting", 3, True):
            terminal.spoke.clear()
            assert not terminal.spoke.wait(0.05)
        with waiting.waiting("an inner call"):
            return terminal.spoke.wait(60 if shown else 0.05)

    assert call(progressbar=shown) == shown
    assert "inner" not in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r") == shown
