"""filtra bench"""

from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve


def _show_network(result: dict[str, Any]) -> None:
    variants, batch = list(result["weights"]), result["batch_size"]

    def row(name: str, values: dict[str, float | None], unit: float, digits: int) -> list[str]:
        ours, cells = values.get("filtra"), [name]
        for variant in variants:
            value = values.get(variant)
            ratio = f" ({value / ours:.2f}×)" if value and ours and variant != "filtra" else ""
            cells.append("" if value is None else f"{value * unit:,.{digits}f}{ratio}")
        return cells

    def timings(part: dict[str, Any], how: str) -> list[list[str]]:
        names = {"forward_backward": "forward and backward", "inference": f"inference of {batch}"}
        names["inference_single"] = "inference of 1"
        return [row(f"{name}, {how}, ms", part[key], 1e3, 1) for key, name in names.items() if key in part]

    layers, reduced, onnx = result["expansion"], result["reduced"], result["onnx"]
    total = {name: sum(layer["seconds"][name] for layer in layers) for name in (layers[0]["seconds"] if layers else ())}
    rows = [
        row(f"training step of {batch}, ms", result["train_step"], 1e3, 0),
        row("operations of that step", result["step_operations"], 1, 0),
        row("operations, forward and backward", result["operations"], 1, 0),
        *timings(result, "float32"),
        *(timings(reduced, reduced["precision"]) if reduced else ()),
        *([*timings(onnx, "ONNX"), row("ONNX file, MB", onnx["megabytes"], 1, 1)] if onnx else ()),
        row("peak training memory, MB", result["peak_megabytes"], 1, 0),
        row("weights, thousands", result["weights"], 1e-3, 0),
        row("δt, all layers, ms", total, 1e3, 1),
        *(row(f"δt {layer['layer']} ({layer['engine']})", layer["seconds"], 1e3, 2) for layer in layers),
    ]
    output.show_table(["", *variants], rows, f"{result['preset'] or 'Config'} on {result['hardware']}")
    share = 100 * result["loading"] / (result["loading"] + result["train_step"]["filtra"])
    output.say(", ".join(f"{name} {version}" for name, version in result["versions"].items()))
    output.say("plain is the same network with nn.Conv2d and nn.BatchNorm2d, channels last.")
    output.say(f"Ratios are to the filtra column. Drawing and augmenting a batch takes {share:.1f}% of a step.")


def _show_scaling(results: list[dict[str, Any]]) -> None:
    rows = []
    for result in results:
        side, memory, (ours, plain) = result["side"], result["peak_megabytes"], result["seconds"].values()
        per_pixel = f"{1e6 * ours / side**2:.1f}", "" if memory is None else f"{1e3 * memory / side**2:.1f}"
        rows.append((f"{side}×{side}", f"{1e3 * ours:.0f}", f"{1e3 * plain:.0f} ({plain / ours:.2f}×)", *per_pixel))
    header = ["size", "filtra, ms", "plain, ms", "filtra, µs a pixel", "filtra, kB a pixel"]
    output.show_table(header, rows, "A 5×5 C8 layer of 128→128 channels, forward and backward on 4 images")


def bench(
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    threads: options.Threads = None,
    large: Annotated[bool, typer.Option("--large", help="Measure one layer on large images instead.")] = False,
    rounds: Annotated[int, typer.Option(metavar="N", min=1, help="Take the median of N rounds.")] = 3,
    e2cnn: Annotated[bool, typer.Option(help="Compare with e2cnn, where it is installed.")] = True,
    memory: Annotated[bool, typer.Option(help="Measure peak memory, each in a fresh process.")] = True,
    exports: Annotated[bool, typer.Option(help="Export to ONNX, and time that too.")] = True,
    as_json: options.Json = False,
) -> None:
    """Measure time and memory on this device, beside an ordinary network."""
    if large and (preset or config or assignments or batch_size):
        raise InputError("--large measures a fixed layer; drop --preset, --config, --set and --batch-size.")
    changes = options.overrides(assignments, {"train.batch_size": batch_size, "train.device": device})
    resolved = resolve(preset or (None if config else "fmnist-d8-cls"), config, changes)
    output.note("Measuring. Keep the machine otherwise idle; on a CPU this can take a few minutes.")
    from filtra_cli.machine.devices import pick_device
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tools.bench import networks, scaling

    use_threads(threads or resolved.train.threads)
    chosen = pick_device(resolved.train.device)
    if large:
        (output.show_json if as_json else _show_scaling)(scaling.bench_scaling(chosen, rounds, memory))
    else:
        (output.show_json if as_json else _show_network)(
            networks.bench_network(resolved, chosen, rounds, e2cnn, memory, exports)
        )
