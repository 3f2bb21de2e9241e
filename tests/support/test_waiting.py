import io
import sys
import threading

import pytest

import mcra_gym
from mcra_gym.support import waiting as module
from mcra_gym.support.terminal import progress_bar
from mcra_gym.support.waiting import waiting


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text, seconds=60):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), seconds)


@pytest.fixture
def open_terminal(monkeypatch):
    def open_it(silent_seconds=0.0):
        monkeypatch.setattr(module, "SILENT_SECONDS", silent_seconds)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return open_it


def test_a_long_wait_names_its_innermost_task_and_then_clears_the_line(open_terminal):
    terminal = open_terminal()
    with waiting("thinking"):
        assert terminal.shows("mcra-gym is thinking")
        with waiting("adding"):
            assert terminal.shows("mcra-gym is adding")
    assert terminal.getvalue().endswith(" \r")


def test_a_short_wait_says_nothing(open_terminal):
    terminal = open_terminal(silent_seconds=1000)
    with waiting("thinking"):
        pass
    assert terminal.getvalue() == ""


def test_a_log_file_gets_no_line(open_terminal):
    terminal = open_terminal()
    terminal.isatty = lambda: False
    with waiting("thinking"):
        assert not terminal.shows("thinking", 0.3)


def test_a_progress_bar_speaks_for_all_that_runs_under_it(open_terminal):
    terminal = open_terminal()
    with progress_bar("Scoring", 1), waiting("thinking"):
        assert not terminal.shows("thinking", 0.3)


def test_an_evaluation_names_its_controller(open_terminal):
    terminal = open_terminal()

    class Patient:
        def act(self, view):
            assert terminal.shows("evaluating 'Patient'")
            return 1, 1

    assert mcra_gym.evaluate(Patient(), slots=1000).stable


def test_a_hidden_progress_bar_names_its_task(open_terminal):
    terminal = open_terminal()
    with progress_bar("Tuning ACB", 10, visible=False):
        assert terminal.shows("mcra-gym is tuning ACB ...")
