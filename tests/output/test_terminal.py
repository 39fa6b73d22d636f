import json
from types import SimpleNamespace

import numpy as np
import pytest

from cem_dolfinx.case.presentation import Presentation
from cem_dolfinx.output import terminal
from cem_dolfinx.output.summary import closing_table, write_summary
from cem_dolfinx.output.terminal import Terminal


def test_a_log_gets_few_plain_lines_with_a_time_estimate(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=iter(range(0, 100, 4)).__next__)
    monkeypatch.setattr(terminal, "time", clock)
    with Terminal(speaks=True).progress() as progress:
        for done in range(2, 8):
            progress("steps", done, 7)
    assert capsys.readouterr().out.splitlines() == [
        "Steps: 2/7",
        "Steps: 5/7, about 0:00:08 left",
        "Steps: 7/7 in 20.0 s",
    ]


def test_a_terminal_gets_bars(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_watched", lambda stream: True)
    monkeypatch.setenv("TERM", "xterm")
    with Terminal(speaks=True).progress() as progress:
        progress("steps", 3, 7)
    assert "━" in capsys.readouterr().out


def test_text_is_not_read_as_markup(capsys):
    Terminal(speaks=True).list([("[/b]", "[red]:smile:")])
    assert capsys.readouterr().out.split() == ["[/b]", "[red]:smile:"]


@pytest.mark.parametrize(("met", "verdict"), [(True, "was met"), (False, "was NOT met")])
def test_the_closing_table_says_whether_the_tolerance_was_met(capsys, met, verdict):
    cem = {"dofs": 1234, "estimated_energy_error": 0.02, "tolerance_met": met}
    Terminal(speaks=True).say(
        *closing_table({"ranks": 1, "peak_memory_mb": 5.0, "cem": cem}, Presentation())
    )
    printed = capsys.readouterr().out
    assert verdict in printed
    assert "1,234" in printed
    assert "Fine grid" not in printed


@pytest.mark.parametrize(
    ("estimate", "flat", "advice"),
    [(0.04, 0.039, ["raise multiscale.layers"]), (1.2, 1.1, ["may be larger"]), (0.04, 0.004, [])],
)
def test_the_closing_table_says_what_to_do_about_the_estimate(estimate, flat, advice):
    cem = {"estimated_energy_error": estimate, "estimated_localisation_error": flat}
    _, *lines, _ = closing_table({"ranks": 1, "peak_memory_mb": 5.0, "cem": cem}, Presentation())
    assert all(words in line.plain for words, line in zip(advice, lines, strict=True))


def test_the_summary_is_strict_json(tmp_path):
    write_summary(tmp_path / "s.json", {"a": {"b": [np.int64(1), np.inf]}, "c": np.True_})
    assert json.loads((tmp_path / "s.json").read_text()) == {"a": {"b": [1, None]}, "c": True}
