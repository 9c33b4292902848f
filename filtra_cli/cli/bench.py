"""filtra bench"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve

_DEFAULT_PRESET = "fmnist-d8-cls"
_MILLISECONDS = 1e3
_THOUSANDS = 1e-3

Values = Mapping[str, float | None]


def _cells(variants: Sequence[str], values: Values, scale: float, digits: int) -> list[str]:
    """Each variant's value times `scale`, with its ratio to that of `filtra`."""
    reference = values.get("filtra")
    cells = []
    for variant in variants:
        value = values.get(variant)
        if value is None:
            cells.append("")
        elif variant == "filtra" or not value or not reference:
            cells.append(f"{value * scale:,.{digits}f}")
        else:
            cells.append(f"{value * scale:,.{digits}f} ({value / reference:.2f}×)")
    return cells


def _show_totals(result: dict[str, Any]) -> None:
    variants = list(result["weights"])
    batch_size = result["batch_size"]
    rows = []

    def add_row(label: str, values: Values, scale: float = 1, digits: int = 0) -> None:
        rows.append([label, *_cells(variants, values, scale, digits)])

    def add_timings(timings: dict[str, Any], precision: str) -> None:
        labels = {
            "forward_backward": "forward and backward",
            "inference": f"inference of {batch_size}",
            "inference_single": "inference of 1",
        }
        for key, label in labels.items():
            if key in timings:
                add_row(f"{label}, {precision}, ms", timings[key], _MILLISECONDS, 1)

    add_row(f"training step of {batch_size}, ms", result["train_step"], _MILLISECONDS)
    add_row("operations of that step", result["step_operations"])
    add_row("operations, forward and backward", result["operations"])
    add_timings(result, "float32")
    if result["reduced"]:
        add_timings(result["reduced"], result["reduced"]["precision"])
    if result["onnx"]:
        add_timings(result["onnx"], "ONNX")
        add_row("ONNX file, MB", result["onnx"]["megabytes"], digits=1)
    add_row("peak training memory, MB", result["peak_megabytes"])
    add_row("weights, thousands", result["weights"], _THOUSANDS)
    name = result.get("run") or result["preset"] or "Config"
    _, height, width = result["input_size"]
    output.show_table(["", *variants], rows, f"{name} at {height}×{width}, on {result['hardware']}")

    loading_percent = 100 * result["loading"] / (result["loading"] + result["train_step"]["filtra"])
    output.say(", ".join(f"{name} {version}" for name, version in result["versions"].items()))
    output.say("plain is the same network with nn.Conv2d and nn.BatchNorm2d, channels last. All fold norms to predict.")
    if result["onnx"]:
        output.say("In the ONNX rows, dense is the default export, and filtra is that of --engine spectral.")
    output.say(
        f"Ratios are to the filtra column. Drawing and augmenting a batch takes {loading_percent:.1f}% of a step."
    )


def _show_expansion(layers: list[dict[str, Any]]) -> None:
    """Each layer's δt, beside the paper's where the network is that of its Table 1."""
    variants = list(layers[0]["seconds"])
    in_paper = any(layer["paper_seconds"] for layer in layers)
    paper_variants = ["filtra", "e2cnn"] if in_paper else []
    rows = []
    for layer in layers:
        measured = _cells(variants, layer["seconds"], _MILLISECONDS, 2)
        published = _cells(paper_variants, layer["paper_seconds"] or {}, _MILLISECONDS, 2)
        rows.append([f"δt {layer['layer']}", layer["engine"], *measured, *published])
    totals = {variant: sum(layer["seconds"][variant] for layer in layers) for variant in variants}
    no_totals = ["" for _ in paper_variants]
    rows.append(["δt, all layers", "", *_cells(variants, totals, _MILLISECONDS, 2), *no_totals])
    header = ["ms", "engine", *variants, *(f"paper: {variant}" for variant in paper_variants)]
    output.show_table(header, rows, "Filter expansion", left=2)

    output.say("δt is the paper's filter generation time: expanding one layer's free weights into a plain filter.")
    output.say("A dense layer pays it at each training step. A spectral layer builds matrices instead.")
    if in_paper:
        output.say("The paper's figures are from its Table 1, on a GPU that it calls a GTX 2070: compare the ratios.")
    else:
        output.say("With --preset kmnist-d8-reg, the figures of the paper's Table 1 stand beside these.")


def _show_network(result: dict[str, Any]) -> None:
    _show_totals(result)
    if result["expansion"]:
        _show_expansion(result["expansion"])


def _show_scaling(results: list[dict[str, Any]]) -> None:
    rows = []
    for result in results:
        side = result["side"]
        megabytes = result["peak_megabytes"]
        times = _cells(["filtra", "plain"], result["seconds"], _MILLISECONDS, 0)
        microseconds_per_pixel = f"{1e6 * result['seconds']['filtra'] / side**2:.1f}"
        kilobytes_per_pixel = "" if megabytes is None else f"{1e3 * megabytes / side**2:.1f}"
        rows.append([f"{side}×{side}", *times, microseconds_per_pixel, kilobytes_per_pixel])
    header = ["size", "filtra, ms", "plain, ms", "filtra, µs a pixel", "filtra, kB a pixel"]
    output.show_table(header, rows, "A 5×5 C8 layer of 128→128 channels, forward and backward on 4 images")


def bench(
    run: options.OptionalRun = None,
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
    if large and (run or preset or config or assignments or batch_size):
        raise InputError("--large measures a fixed layer; drop the run, --preset, --config, --set and --batch-size.")
    if run and (preset or config or assignments):
        raise InputError("Give either a run, or --preset or --config with any --set; not both.")
    changes = options.overrides(assignments, {"train.batch_size": batch_size, "train.device": device})
    spec = None
    if run:
        from filtra_cli.runs.checkpoints import read_checkpoint
        from filtra_cli.tools.inference.loading import config_of

        checkpoint = read_checkpoint(run)
        resolved = config_of(checkpoint, changes)
        spec = checkpoint.spec
    elif preset or config:
        resolved = resolve(preset, config, changes)
    else:
        resolved = resolve(_DEFAULT_PRESET, None, changes)
    output.note("Measuring. Keep the machine otherwise idle; on a CPU this can take a few minutes.")
    from filtra_cli.machine.devices import pick_device
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tools.bench import networks, scaling

    use_threads(threads or resolved.train.threads)
    torch_device = pick_device(resolved.train.device)
    if large:
        show_sizes = output.show_json if as_json else _show_scaling
        show_sizes(scaling.bench_scaling(torch_device, rounds, memory))
        return
    result = networks.bench_network(
        resolved, torch_device, rounds, spec, with_e2cnn=e2cnn, with_memory=memory, with_exports=exports
    )
    if run:
        result["run"] = str(run)
    show_result = output.show_json if as_json else _show_network
    show_result(result)
