"""The command line of a bundle's predict.py. It and all that it imports are copied there, so it imports no torch."""

import argparse
import json
import sys
from pathlib import Path

from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.errors import FiltraError
from filtra_cli.messages import escape_controls
from filtra_cli.tasks.onnx_runner import OnnxRunner
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tasks.predictors import Predictor


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Print the rows of `filtra predict --json` for these images.")
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE", help="Image files or folders.")
    parser.add_argument("--out", type=Path, metavar="DIR", help="Where masks and label images go.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files there that were edited, or not ours.")
    parser.add_argument("--probabilities", action="store_true", help="Also give every class's probability.")
    parser.add_argument("--scale", type=float, metavar="F", help="Things look F times as large as in training.")
    parser.add_argument("--any-range", action="store_true", help="Answer also for values far outside the training's.")
    return parser.parse_args()


def main(model: Path, predictor_type: type[Predictor]) -> int:
    """Predict with the ONNX export at `model`, and return the exit status."""
    arguments = _parse_arguments()
    try:
        runner = OnnxRunner(model.read_bytes(), str(model))
        inputs = Inputs(arguments.paths, runner.config.data, runner.spec)
        options = PredictOptions(
            out=arguments.out,
            overwrite=arguments.overwrite,
            probabilities=arguments.probabilities,
            scale=arguments.scale,
            any_range=arguments.any_range,
        )
        rows = list(predictor_type(runner.config, runner.spec).predict(runner, inputs, options))
        print(json.dumps(rows, indent=1, allow_nan=False))
        inputs.require_all_read()
    except (FiltraError, OSError) as error:
        print(f"Error: {escape_controls(error)}", file=sys.stderr)
        return error.status if isinstance(error, FiltraError) else 1
    return 0
