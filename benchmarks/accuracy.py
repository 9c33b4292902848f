"""Accuracy against images a class, for `images`, its baseline, and a pretrained network, plain and lifted.

    python benchmarks/accuracy.py eurosat blood --counts 5,20,all --seeds 3

Each data set is a folder of class folders. Every run on it has the same test images, those that `filtra train` holds
out, and a seed draws its own few from the rest. A run takes one core. Those that results/accuracy.jsonl has already
are kept; then the table in docs/measurements.md and its plot are rebuilt.
"""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev

import torch
from few_labels import Record, copy_images, put_table, read_records, shuffled_classes, split_of, train
from matplotlib.figure import Figure

from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.tasks.scoring import score
from filtra_cli.tools.inference.loading import test_images

ROOT = Path(__file__).parents[1]
RECORDS = ROOT / "benchmarks/results/accuracy.jsonl"
ONE_COPY = "plain pretrained"  # the weights of the last network below, scored without the other seven copies
NETWORKS = {
    "baseline": ["--preset", "images", "--set", "model.conv=vanilla"],
    "images": ["--preset", "images"],
    "images-pretrained": ["--preset", "images-pretrained"],
}
LINES = {"baseline": "C0--", "images": "C0-", ONE_COPY: "C1--", "images-pretrained": "C1-"}


def _few(data: Path, count: int, seed: int, out: Path) -> Path:
    """A folder with that many training images of each class, and all the test images."""
    copy_images(data, (key for own in shuffled_classes(data, seed) for key in own[:count]), out / "train")
    copy_images(data, split_of(data)["test"], out / "test")
    return out


def _measure(data: Path, count: str, seed: int, network: str, weights: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        run, pretrained = Path(scratch, "run"), network == "images-pretrained"
        folder = data if count == "all" else _few(data, int(count), seed, Path(scratch, "data"))
        flags = [*NETWORKS[network], *(["--set", f"model.weights={weights}"] if weights and pretrained else [])]
        result, checkpoint = train(run, *flags, "--data", folder, "--seed", seed), read_checkpoint(run)
        kept = {key: result[key] for key in ("accuracy", "val_accuracy", "samples", "steps", "hardware", "precision")}
        each = round(result["train_samples"] / len(checkpoint.spec.classes)) if count == "all" else int(count)
        record: Record = {"data": data.name, "count": count, "each": each, "network": network, "seed": seed, **kept}
        records: list[Record] = [record | {"minutes": result["minutes"]}]
        if pretrained:
            config = checkpoint.config
            plain = checkpoint.network(replace(config, model=replace(config.model, conv="vanilla")))
            accuracy = score(plain, test_images(run, plain, elsewhere=False).split).metrics["accuracy"]
            records.append(record | {"network": ONE_COPY, "accuracy": accuracy, "val_accuracy": None})
    with RECORDS.open("a") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)


def _cells() -> dict[str, dict[int, dict[str, list[Record]]]]:
    """The records by data set, images a class and network."""
    cells: dict[str, dict[int, dict[str, list[Record]]]] = {}
    for record in sorted(read_records(RECORDS), key=lambda record: (record["data"], record["each"])):
        cells.setdefault(record["data"], {}).setdefault(record["each"], {}).setdefault(record["network"], []).append(
            record
        )
    return cells


def _entry(records: list[Record]) -> str:
    scores = [record["accuracy"] for record in records]
    if not scores:
        return ""
    spread = f" ± {stdev(scores):.1f}" if len(scores) > 1 else ""
    minutes = f", {max(record['minutes'] for record in records):.1f} min" if "minutes" in records[0] else ""
    return f"{fmean(scores):.1f}{spread} (n={len(scores)}{minutes})"


def _write_table() -> None:
    rows = [["data", "images a class", *LINES], ["---"] * (2 + len(LINES))]
    for data, counts in _cells().items():
        rows += [[data, str(each), *(_entry(cell.get(name, [])) for name in LINES)] for each, cell in counts.items()]
    put_table("accuracy", rows)


def _draw() -> None:
    cells = {data: counts for data, counts in _cells().items() if len(counts) > 1} or _cells()
    figure = Figure((4 * len(cells), 3.6), layout="constrained")
    for axes, (data, counts) in zip(figure.subplots(1, len(cells), squeeze=False)[0], cells.items(), strict=True):
        for name, style in LINES.items():
            found = {
                each: [record["accuracy"] for record in cell[name]] for each, cell in counts.items() if name in cell
            }
            if found:
                axes.plot(list(found), [fmean(scores) for scores in found.values()], style, marker=".", label=name)
                axes.vlines(
                    list(found), list(map(min, found.values())), list(map(max, found.values())), style[:2], lw=1
                )
        axes.set(xscale="log", xlabel="images a class", ylabel="test accuracy, %", title=data)
        axes.set_xticks(list(counts), map(str, counts))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, loc="lower right")
    figure.savefig(ROOT / "docs/images/accuracy.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="*", type=Path)
    parser.add_argument("--counts", default="5,20,all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--networks", default=",".join(NETWORKS))
    parser.add_argument("--weights", type=Path, help="the pretrained weights, in place of the download")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(1)
    done = {(record["data"], record["count"], record["seed"], record["network"]) for record in read_records(RECORDS)}
    wanted = product(options.counts.split(","), range(options.seeds), options.data, options.networks.split(","))
    with ThreadPoolExecutor(options.jobs) as pool:
        runs = [
            pool.submit(_measure, data.resolve(), count, seed, network, options.weights)
            for count, seed, data, network in wanted
            if (data.resolve().name, count, seed, network) not in done
        ]
    for run in runs:
        run.result()
    _write_table()
    _draw()


if __name__ == "__main__":
    main()
