"""The progress bar."""

import sys

import pytest

from jaxshrink.plumbing.progress import counted


@pytest.mark.parametrize(("terminal", "seconds"), [(True, 0.1), (False, 30)])
def test_a_log_gets_the_bar_rarely(terminal, seconds, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    items = counted("abc", "letters", "letter", show=True)
    assert items.mininterval == seconds and list(items) == ["a", "b", "c"]
    assert "letters:" in capsys.readouterr().err
    assert not list(counted([], "letters", "letter", show=True)) and not capsys.readouterr().err
