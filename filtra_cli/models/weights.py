"""Pretrained weights, from a file or from the Hugging Face hub. Every tensor is found, or it is an error.

timm's own loaders would not do: they tell a file's format by its ending, ask the hub before its cache, and scale a
first filter for two or four bands so that a grey image gets another answer.
"""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from filtra_cli.errors import FiltraError, InputError, first_line
from filtra_cli.machine.offline import offline
from filtra_cli.messages import warn

StateDict = dict[str, Tensor]

_NESTING_KEYS = ("state_dict", "model", "model_state_dict")  # Under these, training scripts store the weights.
_SAFETENSORS_HEADER_START = 8  # A safetensors file has its header's length in so many bytes, and then JSON.


def _fetch(name: str, pretrained_cfg: dict[str, Any]) -> Path:
    """The file of a timm model's weights, which is downloaded only if the hub's cache lacks it."""
    from huggingface_hub import constants, hf_hub_download

    remedy = "Give a file of them with --set model.weights=FILE."
    repository = pretrained_cfg.get("hf_hub_id")
    if not repository:
        raise InputError(f"timm lists no pretrained weights for {name} on the hub. {remedy}")
    filename = pretrained_cfg.get("hf_hub_filename") or "model.safetensors"
    try:
        return Path(hf_hub_download(repository, filename, local_files_only=True))
    except FileNotFoundError:
        pass

    if offline() or constants.HF_HUB_OFFLINE:
        variable = "FILTRA_OFFLINE" if offline() else "HF_HUB_OFFLINE"
        raise InputError(f"The pretrained weights of {name} are not in the cache, and {variable} is set. {remedy}")
    warn(f"Downloading the weights of {name} from {constants.ENDPOINT}/{repository}.")
    try:
        return Path(hf_hub_download(repository, filename))
    except Exception as error:  # The client has many types of its own.
        raise FiltraError(f"Cannot download the weights of {name} ({first_line(error)}). {remedy}") from error


def _deserialise(path: Path) -> object:
    """The contents of a safetensors file or a torch one, whatever its ending, without running any code."""
    import safetensors.torch

    with path.open("rb") as file:
        file.seek(_SAFETENSORS_HEADER_START)
        is_safetensors = file.read(1) == b"{"
        file.seek(0)
        if is_safetensors:
            return safetensors.torch.load(file.read())
        # timm's training script stores its flags beside the weights, as a `Namespace`.
        with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals([Namespace]):
            return torch.load(file, map_location="cpu", weights_only=True)


def _read(path: Path) -> StateDict:
    """The tensors in a file, however a training script nested them."""
    no_state_dict = f"{path} is no state dict: save one with safetensors, or with torch.save(model.state_dict())."
    try:
        contents = _deserialise(path)
    except OSError as error:
        raise InputError(f"Cannot read the weights in {path}: {error.strerror or 'the file is damaged'}.") from error
    except Exception:  # Damage shows as many types of error.
        raise InputError(no_state_dict) from None
    if not isinstance(contents, dict):
        raise InputError(no_state_dict)

    for key in _NESTING_KEYS:
        if isinstance(contents.get(key), dict):
            contents = contents[key]
    tensors = {str(key): value for key, value in contents.items() if isinstance(value, Tensor)}
    if not tensors:
        raise InputError(no_state_dict)
    return tensors


def _with_timm_names(stored: StateDict, expected: StateDict, name: str, path: Path) -> StateDict:
    """Remove a wrapper's prefix, such as `module.`; or, if no name is timm's, match the tensors by their order."""
    first_key = next(iter(expected))
    prefixes = [key.removesuffix(first_key) for key in stored if key == first_key or key.endswith(f".{first_key}")]
    if prefixes:
        prefix = min(prefixes, key=len)
        return {key.removeprefix(prefix): tensor for key, tensor in stored.items() if key.startswith(prefix)}

    expected_shapes = [tensor.shape for tensor in expected.values()]
    stored_shapes = [tensor.shape for tensor in stored.values()]
    # The first filter may be for other bands, and the file may go on with stages that were pruned.
    if stored_shapes[1 : len(expected)] != expected_shapes[1:]:
        return stored
    warn(f"The tensors in {path} have other names than {name}'s, but its shapes, and are taken in their order.")
    return dict(zip(expected, stored.values(), strict=False))


def _first_filter_keys(pretrained_cfg: dict[str, Any]) -> list[str]:
    """The keys of the filters that see the image."""
    layers = pretrained_cfg.get("first_conv") or []
    if isinstance(layers, str):
        layers = [layers]
    return [f"{layer}.weight" for layer in layers]


def _for_bands(weight: Tensor, bands: int) -> Tensor:
    """A first filter for another number of bands, which gives a grey image the same answer.

    The bands take the colours' filters in rotation. With fewer bands than colours, they divide the filters' sum.
    """
    colours = weight.shape[1]
    if bands < colours:
        return weight.sum(1, keepdim=True).expand(-1, bands, -1, -1) / bands
    colour_of_band = torch.arange(bands) % colours
    bands_per_colour = colour_of_band.bincount()
    return weight[:, colour_of_band] / bands_per_colour[colour_of_band, None, None]


def _checked(stored: StateDict, key: str, shape: torch.Size, name: str, path: Path) -> Tensor:
    """The tensor under that key, once it is known to exist, to have that shape and to be finite."""
    if key not in stored or stored[key].shape != shape:
        fault = f"{key} is shaped {tuple(stored[key].shape)}" if key in stored else f"there is no {key}"
        raise InputError(f"The weights in {path} are not those of {name}: {fault}. Check model.pretrained.")
    if not stored[key].float().isfinite().all():
        raise InputError(f"The weights in {path} are damaged: {key} holds NaN or infinity.")
    return stored[key]


def load_weights(model: Any, name: str, file: str | None) -> None:
    """Load a file, or else the hub's weights, into a timm model, which may have lost its last stages."""
    path = _fetch(name, model.pretrained_cfg) if file is None else Path(file)
    state = model.state_dict()
    stored = _with_timm_names(_read(path), state, name, path)
    for key in _first_filter_keys(model.pretrained_cfg):
        if key in stored and key in state and stored[key].dim() == 4:
            stored[key] = _for_bands(stored[key].float(), bands=state[key].shape[1])
    for key, tensor in state.items():
        if not key.endswith("num_batches_tracked"):
            state[key] = _checked(stored, key, tensor.shape, name, path)
    model.load_state_dict(state)
