"""Rewrites the tables in docs/ from the stored results, through `filtra report`.

Usage: python benchmarks/results_page.py [--check]
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def _section(match: re.Match[str]) -> str:
    command = [sys.executable, "-m", "filtra_cli", "report", match[2], "--format", "markdown", "--details"]
    tables = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, encoding="utf-8").stdout
    return f"{match[1]}\n{tables}<!-- end -->"


if __name__ == "__main__":
    for page in sorted((ROOT / "docs").glob("*.md")):
        old = page.read_text("utf-8")
        new = re.sub(r"(<!-- filtra report (\S+) -->).*?<!-- end -->", _section, old, flags=re.S)
        if new != old and sys.argv[1:] == ["--check"]:
            sys.exit(f"docs/{page.name} is out of date. Run: python benchmarks/results_page.py")
        if new != old:
            page.write_text(new, "utf-8")
