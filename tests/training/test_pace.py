import re

from helpers import sets

from filtra_cli.runs.resolve import resolve
from filtra_cli.training import pace


def test_a_log_gets_a_line_soon_and_then_at_a_calm_pace(capsys):
    estimator = pace.Pace(resolve("kmnist-d8-reg"), 26_700, 100, 500.0, print_lines=True)
    for step in range(101, 400):
        estimator.update(step, 500.0 + 2 * (step - 100))
    first, warning, second = capsys.readouterr().err.splitlines()
    assert first == "step 115/26700: 2.00 seconds a step, about 14.8 hours left"
    assert second.startswith("step 265/")
    assert "14.8 hours" in warning
    assert "--preset kmnist-d8-reg-fast" in warning


def test_slow_first_steps_do_not_lengthen_the_estimate(capsys):
    estimator = pace.Pace(resolve("kmnist-d8-reg"), 6000, 0, 0.0, print_lines=True)
    for step in range(1, 60):
        estimator.update(step, 20 + 0.5 * step)
    assert capsys.readouterr().err == "step 20/6000: 2.0 steps a second, about 50 minutes left\n"


def test_a_short_run_beside_a_progress_bar_says_nothing(capsys):
    estimator = pace.Pace(resolve("kmnist-d8-reg"), 1000, 0, 0.0, print_lines=False)
    for step in range(1, 100):
        estimator.update(step, 0.6 * step)
    assert not capsys.readouterr().err


def test_training_without_a_terminal_prints_its_progress(filtra, idx_folder, monkeypatch):
    monkeypatch.setattr(pace, "FIRST_LINE_SECONDS", 0)
    flags = "--data", idx_folder, "--max-steps", 3, "--limit", 8, "--batch-size", 2, *sets(model__width=0.1)
    assert len(re.findall(r"step 1/3: .* left", filtra("train", "--preset", "kmnist-d8-reg", *flags).err)) == 1
