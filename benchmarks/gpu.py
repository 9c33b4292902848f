"""Everything that has to be tried on a GPU, in parts of under ten minutes each.

    python benchmarks/gpu.py tests                  # one part
    python benchmarks/gpu.py --data KMNIST_FOLDER   # all of them, in order
    python benchmarks/gpu.py --device cpu --quick   # a rehearsal on tiny networks, whose figures mean nothing

| part | what it does |
| tests | pytest -m gpu |
| filtra, r2conv, vanilla | trains that row of the paper's Table 2 for KMNIST directions under D8, to its end |
| engines | time and peak memory of a training step and of inference, beside an ordinary network and e2cnn |
| compile | a training step with and without train.compile: its time, and whether the losses agree |

Each part writes OUT/PART.json after every item. If time runs out or an item fails, the same command goes on
from there, and the exit status is 1 until all is done. The script runs from a checkout that is not installed.
"""

import argparse
import json
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from gpu_parts import PARTS, Options, OutOfTime  # noqa: E402

from filtra_cli import files  # noqa: E402
from filtra_cli.errors import FiltraError, first_line  # noqa: E402
from filtra_cli.machine import devices  # noqa: E402
from filtra_cli.machine.allocator import keep_freed_memory  # noqa: E402

DEFAULT_MINUTES = 8.0  # leaves two of the ten for starting, and for the item under way


def open_record(path: Path, options: Options) -> dict[str, Any]:
    """What an earlier call wrote of this part, or a new record. Figures of two machines are never mixed."""
    header = {
        "hardware": devices.hardware(options.device),
        "versions": devices.versions() | devices.device_versions(options.device),
        "quick": options.quick,
    }
    if not path.exists():
        return header | {"complete": False, "items": {}}
    record = json.loads(path.read_bytes())
    if any(record[key] != value for key, value in header.items()):
        sys.exit(f"{path} is from other hardware, versions or another --quick. Choose another --out.")
    return record


def run_part(part: str, out: Path, options: Options, minutes: float) -> bool:
    """Run the items that are not yet done, and return whether all now are."""
    path = out / f"{part}.json"
    record = open_record(path, options)
    deadline = time.monotonic() + 60 * minutes
    items = PARTS[part](options)

    def is_done(name: str) -> bool:
        return record["items"].get(name, {}).get("status") == "done"

    for name, run_item in items.items():
        if is_done(name):
            continue
        start = time.monotonic()
        try:
            if start >= deadline:
                raise OutOfTime
            result = {"status": "done"} | run_item(deadline - start)
        except OutOfTime:
            result = {"status": "out of time"}
        except Exception as error:  # the card's time is scarce, so the other items still run
            traceback.print_exc()
            result = {"status": "failed", "error": f"{type(error).__name__}: {first_line(error)}"}
        record["items"][name] = result | {"item_seconds": round(time.monotonic() - start, 1)}
        record["complete"] = all(map(is_done, items))
        files.write_json(path, record)
        print(f"{part}, {name}: {result['status']}", flush=True)
    return record["complete"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default all")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="rehearse on tiny networks and random images")
    parser.add_argument("--data", type=Path, help="a folder with KMNIST's files; by default they are downloaded")
    parser.add_argument("--out", type=Path, help="for the JSON; by default benchmarks/results/gpu")
    parser.add_argument("--runs", type=Path, help="for the run folders; by default runs/gpu")
    parser.add_argument("--minutes", type=float, default=DEFAULT_MINUTES, help="the time that each part may take")
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part not in PARTS:
            parser.error(f"there is no part '{part}'; choose from {', '.join(PARTS)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    keep_freed_memory()  # as the command does
    try:
        device = devices.pick_device(arguments.device)
    except FiltraError as error:
        sys.exit(str(error))
    with tempfile.TemporaryDirectory() as temporary:
        base = Path(temporary) if arguments.quick else ROOT  # a rehearsal leaves nothing in the checkout
        out = arguments.out or base / "benchmarks/results/gpu"
        runs = arguments.runs or base / "runs/gpu"
        out.mkdir(parents=True, exist_ok=True)
        runs.mkdir(parents=True, exist_ok=True)
        options = Options(device, arguments.quick, arguments.data, runs.resolve())
        complete = [run_part(part, out, options, arguments.minutes) for part in arguments.parts or PARTS]
    return 0 if all(complete) else 1


if __name__ == "__main__":
    sys.exit(main())
