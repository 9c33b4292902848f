"""Accuracy against images per class, for `images`, its baseline, and a pretrained network, plain and lifted.

    python benchmarks/accuracy.py eurosat blood --counts 5,20,all --seeds 3

Each data set is a folder of class folders. Every run on it has the same test images, those that `filtra train` holds
out, and a seed draws its own few from the rest. A run takes one core. Those that results/accuracy.jsonl has already
are kept; then the table in docs/measurements.md and its plot are rebuilt.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev

import torch
from few_labels import (
    ROOT,
    Record,
    append_records,
    copy_images,
    put_table,
    read_records,
    shuffled_classes,
    split_of,
    train,
)
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.tasks.scoring import score
from filtra_cli.tools.inference.loading import test_images

RECORDS = ROOT / "benchmarks/results/accuracy.jsonl"
ONE_COPY = "plain pretrained"  # the weights of the last network below, scored without the other seven copies
NETWORKS = {
    "baseline": ["--preset", "images", "--set", "model.conv=vanilla"],
    "images": ["--preset", "images"],
    "images-pretrained": ["--preset", "images-pretrained"],
}
LINE_STYLES = {"baseline": "C0--", "images": "C0-", ONE_COPY: "C1--", "images-pretrained": "C1-"}
RECORDED_KEYS = ("accuracy", "val_accuracy", "samples", "steps", "hardware", "precision")

Curves = dict[int, dict[str, list[Record]]]  # one data set's records, by images per class and by network


def _write_subset(data: Path, per_class: int, seed: int, out: Path) -> Path:
    """A folder with that many training images of each class, and all the test images."""
    for class_keys in shuffled_classes(data, seed):
        copy_images(data, class_keys[:per_class], out / "train")
    copy_images(data, split_of(data)["test"], out / "test")
    return out


def _one_copy_accuracy(run: Path) -> float:
    """The test accuracy of a lifted network's weights when they see each image once, as a plain network does."""
    checkpoint = read_checkpoint(run)
    config = checkpoint.config
    plain = checkpoint.network(replace(config, model=replace(config.model, conv="vanilla")))
    test = test_images(run, plain)
    return score(plain, test.split).metrics["accuracy"]


def _measure(data: Path, count: str, seed: int, network: str, weights: Path | None) -> None:
    """Train one run on `count` images per class, or on `all`, and record its scores."""
    is_pretrained = network == "images-pretrained"
    flags = list(NETWORKS[network])
    if is_pretrained and weights:
        flags += ["--set", f"model.weights={weights}"]
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch, "run")
        if count == "all":
            result = train(run, *flags, "--data", data, "--seed", seed)
            per_class = round(result["train_samples"] / len(read_checkpoint(run).spec.classes))
        else:
            per_class = int(count)
            subset = _write_subset(data, per_class, seed, Path(scratch, "data"))
            result = train(run, *flags, "--data", subset, "--seed", seed)
        record: Record = {"data": data.name, "count": count, "each": per_class, "network": network, "seed": seed}
        record |= {key: result[key] for key in RECORDED_KEYS}
        records = [record | {"minutes": result["minutes"]}]
        if is_pretrained:
            records.append(record | {"network": ONE_COPY, "accuracy": _one_copy_accuracy(run), "val_accuracy": None})
    append_records(RECORDS, records)


def _curves_by_dataset() -> dict[str, Curves]:
    datasets: dict[str, Curves] = {}
    for record in sorted(read_records(RECORDS), key=lambda record: (record["data"], record["each"])):
        curves = datasets.setdefault(record["data"], {})
        by_network = curves.setdefault(record["each"], {})
        by_network.setdefault(record["network"], []).append(record)
    return datasets


def _table_entry(records: list[Record]) -> str:
    """The mean, standard deviation and count of the seeds' accuracies, and the minutes of the longest run."""
    scores = [record["accuracy"] for record in records]
    if not scores:
        return ""
    deviation = f" ± {stdev(scores):.1f}" if len(scores) > 1 else ""
    minutes = f", {max(record['minutes'] for record in records):.1f} min" if "minutes" in records[0] else ""
    return f"{fmean(scores):.1f}{deviation} (n={len(scores)}{minutes})"


def _write_table() -> None:
    rows = []
    for data, curves in _curves_by_dataset().items():
        for per_class, by_network in curves.items():
            entries = [_table_entry(by_network.get(network, [])) for network in LINE_STYLES]
            rows.append([data, str(per_class), *entries])
    put_table("accuracy", ["data", "images per class", *LINE_STYLES], rows)


def _draw_curve(axes: Axes, curves: Curves, network: str) -> None:
    """A line through the means, and a bar from the worst seed to the best."""
    counts = [count for count, by_network in curves.items() if network in by_network]
    if not counts:
        return
    scores = [[record["accuracy"] for record in curves[count][network]] for count in counts]
    (line,) = axes.plot(counts, list(map(fmean, scores)), LINE_STYLES[network], marker=".", label=network)
    axes.vlines(counts, list(map(min, scores)), list(map(max, scores)), colors=line.get_color(), lw=1)


def _draw() -> None:
    datasets = _curves_by_dataset()
    with_several_counts = {data: curves for data, curves in datasets.items() if len(curves) > 1}
    datasets = with_several_counts or datasets
    figure = Figure((4 * len(datasets), 3.6), layout="constrained")
    for panel, (data, curves) in enumerate(datasets.items(), 1):
        axes = figure.add_subplot(1, len(datasets), panel)
        for network in LINE_STYLES:
            _draw_curve(axes, curves, network)
        axes.set(xscale="log", xlabel="images per class", ylabel="test accuracy, %", title=data)
        axes.set_xticks(list(curves), map(str, curves))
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
    with ThreadPoolExecutor(options.jobs) as executor:
        runs = [
            executor.submit(_measure, data.resolve(), count, seed, network, options.weights)
            for count, seed, data, network in wanted
            if (data.resolve().name, count, seed, network) not in done
        ]
    for run in runs:
        run.result()  # raises what the run raised
    _write_table()
    _draw()


if __name__ == "__main__":
    main()
