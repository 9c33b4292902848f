import runpy
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize(("flag", "names"), [("--runs", "pool,alnoe"), ("--rows", "tiles,alnoe")])
def test_the_unlabelled_benchmark_refuses_an_unknown_name(monkeypatch, capsys, flag, names):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["unlabelled.py", "nowhere", flag, names])
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "benchmarks/unlabelled.py"), run_name="__main__")
    assert "'alnoe' is not one of" in capsys.readouterr().err
