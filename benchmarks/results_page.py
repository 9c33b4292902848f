"""Rewrites the tables in docs/ from the stored results, through `filtra report`.

Usage: python benchmarks/results_page.py [--check]
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SECTION = re.compile(r"(?P<start_tag><!-- filtra report (?P<runs>\S+) -->).*?<!-- end -->", re.DOTALL)


def _regenerated(section: re.Match[str]) -> str:
    command = [sys.executable, "-m", "filtra_cli", "report", section["runs"], "--format", "markdown"]
    tables = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, encoding="utf-8").stdout
    return f"{section['start_tag']}\n{tables}<!-- end -->"


if __name__ == "__main__":
    only_check = sys.argv[1:] == ["--check"]
    for page in sorted((ROOT / "docs").glob("*.md")):
        old = page.read_text("utf-8")
        new = SECTION.sub(_regenerated, old)
        if new == old:
            continue
        if only_check:
            sys.exit(f"docs/{page.name} is out of date. Run: python benchmarks/results_page.py")
        page.write_text(new, "utf-8")
