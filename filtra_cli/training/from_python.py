"""`filtra_cli.train`: what the command does, in a process that belongs to the caller."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch

from filtra_cli.config.layers import is_file_name
from filtra_cli.errors import InputError, Interrupted
from filtra_cli.runs.resolve import override_settings
from filtra_cli.training import launch

# A run seeds torch's global generator, so two at once in one process would disturb each other.
_ONE_RUN_AT_A_TIME = threading.Lock()


@contextmanager
def _preserving_torch_state() -> Iterator[None]:
    """Train with gradients, whatever mode the caller is in, and restore the random state and the thread count."""
    threads = torch.get_num_threads()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def train_run(
    preset: str | os.PathLike[str],
    settings: Mapping[str, object],
    data: str | os.PathLike[str] | launch.Arrays | None,
    out: str | os.PathLike[str] | None,
) -> launch.Result:
    """See `filtra_cli.train`. Under torchrun, every rank but the first returns an empty dict."""
    overrides = override_settings(settings)
    if data is not None and "data.path" in overrides:
        raise InputError("The data is given twice: as data=, and as the setting data.path. Keep one.")
    arrays = None
    if isinstance(data, Mapping):
        arrays = data
    elif isinstance(data, str | os.PathLike):
        overrides |= override_settings({"data.path": data})
    elif data is not None:
        raise InputError(f"data is a path, or a dict such as {{'x': images, 'y': labels}}; not {type(data).__name__}.")

    with _ONE_RUN_AT_A_TIME, _preserving_torch_state():
        if launch.assist():
            return {}
        if isinstance(preset, str) and not is_file_name(preset):
            config = launch.new_config(preset, None, overrides)
        else:
            config = launch.new_config(None, Path(preset), overrides)
        try:
            result = launch.start(config, None if out is None else Path(out), lambda _overview: None, arrays)
        except Interrupted as error:
            if error.status == 128 + signal.SIGINT:  # A caller's `except Exception` must not swallow Ctrl-C.
                raise KeyboardInterrupt(str(error)) from None
            raise
    launch.require_success(result)
    return result
