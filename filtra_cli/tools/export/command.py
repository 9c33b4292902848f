"""What `filtra export` does: write a run as one file or as a bundle, in the precision that was asked for."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import onnx

from filtra_cli import files
from filtra_cli.config.values import Settings
from filtra_cli.data.cache.loaded import Split
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint
from filtra_cli.runs.history import history_of
from filtra_cli.runs.provenance import provenance_of
from filtra_cli.tasks.build import task_of
from filtra_cli.tools.export import bundle, exporter, onnx_format
from filtra_cli.tools.export.parities import EVEN, PARITIES, Parity, merged
from filtra_cli.tools.inference import loading


@dataclass(frozen=True)
class ExportOptions:
    """See `exporter.export` for `size` and `engine`. `overrides` say where the validation images are now."""

    file_format: str
    size: tuple[int, int] | None
    engine: str
    precision: str
    overrides: Settings
    overwrite: bool


def _require_any_size(network: Network, options: ExportOptions, flag: str) -> None:
    """Refuse a U-Net's export of one size, for a flag that needs to run it on the user's images."""
    if network.per_pixel and (options.engine == "spectral" or not network.free_size):
        raise InputError(
            f"{flag} needs an export that takes images of any size. That of a network for masks or objects does not "
            "with --engine spectral, or with a transformer as its encoder."
        )


def _float32_models(
    checkpoint: Checkpoint, network: Network, options: ExportOptions, every_size: bool
) -> tuple[dict[Parity, onnx.ModelProto], float]:
    """The verified model for each parity that needs its own, and the largest of their errors.

    With `every_size`, they together equal a U-Net on images of any height and width.
    """
    # A pretrained U-Net pads each rotated copy at its far edges. Ours pads the image, and then depends on its parity.
    pads_each_copy = bool(network.config.model.pretrained) and network.factor == 1
    needs_parities = every_size and not pads_each_copy and network.stride > 1
    export = partial(
        exporter.export,
        size=options.size,
        engine=options.engine,
        provenance=provenance_of(checkpoint),
        history=history_of(checkpoint),
        any_size=every_size and pads_each_copy,
    )
    models = {}
    errors = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, bundle.MODEL_FILE)
        for parity in PARITIES if needs_parities else [EVEN]:
            errors.append(export(network, "onnx", path, remainders=parity))
            models[parity] = onnx_format.read(path)
    if every_size:
        exporter.require_same_on_tiles(network, onnx_format.runner_for(merged(models), "The export"))
    return models, max(errors)


def _in_precision(
    models: dict[Parity, onnx.ModelProto], network: Network, precision: str, validation: Split
) -> tuple[onnx.ModelProto, dict[str, Any]]:
    """The converted model; and by their JSON keys, how it compares with float32."""
    from filtra_cli.tools.export.comparing import compare, sample_batches
    from filtra_cli.tools.export.precision import converted

    reduced = {
        parity: converted(model, precision, sample_batches(network, validation, parity))
        for parity, model in models.items()
    }
    model = merged(reduced)
    comparison = compare({"float32": merged(models), precision: model}, network, validation)
    return model, {"val_samples": len(validation), "precisions": comparison}


def _onnx_model(
    checkpoint: Checkpoint, network: Network, options: ExportOptions, every_size: bool
) -> tuple[onnx.ModelProto, dict[str, Any]]:
    """The model, and what was measured of it, by JSON key."""
    if options.precision == "float32":
        models, error = _float32_models(checkpoint, network, options, every_size)
        return merged(models), {"error": error}
    _require_any_size(network, options, "--precision")
    validation = loading.validation_images(checkpoint, loading.config_of(checkpoint, options.overrides))
    models, error = _float32_models(checkpoint, network, options, every_size)
    model, comparison = _in_precision(models, network, options.precision, validation)
    return model, {"error": error, **comparison}


def _summary(path: Path, options: ExportOptions) -> dict[str, Any]:
    return {
        "out": str(path),
        "format": options.file_format,
        "engine": options.engine,
        "precision": options.precision,
        "bytes": path.stat().st_size,
    }


def export_file(checkpoint: Checkpoint, out: Path, options: ExportOptions) -> dict[str, Any]:
    """Write one file, and return what `filtra export --json` prints."""
    network = checkpoint.network()
    out = files.prepare_output(out)
    with files.writing_output(out, options.overwrite) as staged:
        if options.file_format == "onnx":
            model, measured = _onnx_model(checkpoint, network, options, every_size=False)
            staged.write_bytes(model.SerializeToString())
        else:
            provenance = provenance_of(checkpoint)
            error = exporter.export(network, options.file_format, staged, options.size, options.engine, provenance)
            measured = {"error": error}
    return _summary(out, options) | measured


def export_bundle(checkpoint: Checkpoint, folder: Path, options: ExportOptions) -> dict[str, Any]:
    """Write the three files of a bundle, or none, and return what `filtra export --json` prints."""
    folder = folder.expanduser()
    network = checkpoint.network()
    _require_any_size(network, options, "--bundle")
    predictor_type = task_of(network).predictor_type
    texts = {
        bundle.SCRIPT_FILE: bundle.script(predictor_type),
        bundle.REQUIREMENTS_FILE: bundle.requirements(predictor_type),
    }
    out = files.prepare_output(folder / bundle.MODEL_FILE)
    for name in texts:
        files.require_replaceable(folder / name, options.overwrite)

    with files.writing_output(out, options.overwrite) as staged:
        model, measured = _onnx_model(checkpoint, network, options, every_size=network.per_pixel)
        staged.write_bytes(onnx_format.with_moments_as_input(model).SerializeToString())
        for name, text in texts.items():
            staged.with_name(name).write_bytes(text.encode())
    return _summary(out, options) | measured | {"bundle": str(folder)}
