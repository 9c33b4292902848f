"""Rewrites the tables of docs/results.md from the stored results, through `filtra report`.

Usage: python benchmarks/results_page.py [--check]
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "results.md"


def _section(match: re.Match[str]) -> str:
    command = [sys.executable, "-m", "filtra_cli", "report", match[2], "--format", "markdown", "--details"]
    tables = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, encoding="utf-8").stdout
    return f"{match[1]}\n{tables}<!-- end -->"


if __name__ == "__main__":
    old = PAGE.read_text("utf-8")
    new = re.sub(r"(<!-- filtra report (\S+) -->).*?<!-- end -->", _section, old, flags=re.S)
    if sys.argv[1:] != ["--check"]:
        PAGE.write_text(new, "utf-8")
    elif new != old:
        sys.exit("docs/results.md is out of date. Run: python benchmarks/results_page.py")
