"""Pretrained weights, from a file or from the Hugging Face hub. Every tensor is found, or it is an error."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from filtra_cli.errors import FiltraError, InputError, first_line
from filtra_cli.machine.offline import offline
from filtra_cli.messages import warn

State = dict[str, Tensor]


def _fetch(name: str, facts: dict[str, Any]) -> Path:
    """The hub's cache comes first, so that weights are asked for only once."""
    from huggingface_hub import constants, hf_hub_download

    remedy = "Give a file of them with --set model.weights=FILE."
    if not facts.get("hf_hub_id"):
        raise InputError(f"timm lists no pretrained weights for {name} on the hub. {remedy}")
    place = facts["hf_hub_id"], facts.get("hf_hub_filename") or "model.safetensors"
    try:
        return Path(hf_hub_download(*place, local_files_only=True))
    except FileNotFoundError:
        pass
    if offline() or constants.HF_HUB_OFFLINE:
        switch = "FILTRA_OFFLINE" if offline() else "HF_HUB_OFFLINE"
        raise InputError(f"The pretrained weights of {name} are not in the cache, and {switch} is set. {remedy}")
    warn(f"Downloading the weights of {name} from {constants.ENDPOINT}/{place[0]}.")
    try:
        return Path(hf_hub_download(*place))
    except Exception as error:  # the client has many types of its own
        raise FiltraError(f"Cannot download the weights of {name} ({first_line(error)}). {remedy}") from error


def _read(path: Path) -> State:
    """A safetensors file or a torch one, whatever its ending, and however training code nested the tensors.

    timm's training script stores its flags beside them, as a `Namespace`, which runs no code.
    """
    from safetensors.torch import load

    try:
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),
            torch.serialization.safe_globals([Namespace]),
        ):
            is_safetensors = file.read(9)[8:] == b"{"
            file.seek(0)
            state = load(file.read()) if is_safetensors else torch.load(file, map_location="cpu", weights_only=True)
    except OSError as error:
        raise InputError(f"Cannot read the weights in {path}: {error.strerror or 'the file is damaged'}.") from error
    except Exception:  # damage shows as many types of error
        state = None
    for key in ("state_dict", "model", "model_state_dict"):
        state = state[key] if isinstance(state, dict) and isinstance(state.get(key), dict) else state
    tensors = {str(key): t for key, t in state.items() if isinstance(t, Tensor)} if isinstance(state, dict) else {}
    if not tensors:
        raise InputError(f"{path} is no state dict: save one with safetensors, or with torch.save(model.state_dict()).")
    return tensors


def _renamed(given: State, wanted: State, name: str, path: Path) -> State:
    """The tensors under timm's names: without a wrapper's prefix, or by their order if no name is timm's."""
    first = next(iter(wanted))
    if prefixes := [key.removesuffix(first) for key in given if f".{key}".endswith(f".{first}")]:
        prefix = min(prefixes, key=len)
        return {key.removeprefix(prefix): tensor for key, tensor in given.items() if key.startswith(prefix)}
    pairs = list(zip(wanted.values(), given.values(), strict=False))
    if len(given) < len(wanted) or any(ours.shape != theirs.shape for ours, theirs in pairs[1:]):
        return given
    warn(f"The tensors in {path} have other names than {name}'s, but its shapes, and are taken in their order.")
    return dict(zip(wanted, given.values(), strict=False))


def _for_bands(weight: Tensor, bands: int) -> Tensor:
    """A first filter for another number of bands, which answers a grey image as it did.

    The bands take the colours' filters in turn; fewer bands than colours share their sum.
    """
    colours = weight.shape[1]
    if bands < colours:
        return weight.sum(1, keepdim=True).expand(-1, bands, -1, -1) / bands
    taken = torch.arange(bands) % colours
    return weight[:, taken] / taken.bincount()[taken, None, None]


def load_weights(model: Any, name: str, file: str | None) -> None:
    """Into a timm model, which may have lost its last stages."""
    facts, wanted = model.pretrained_cfg, model.state_dict()
    path = _fetch(name, facts) if file is None else Path(file)
    given, stems = _renamed(_read(path), wanted, name, path), facts.get("first_conv") or ()
    for key in (f"{stem}.weight" for stem in ([stems] if isinstance(stems, str) else stems)):
        if key in given and key in wanted and given[key].dim() == 4:
            given[key] = _for_bands(given[key].float(), wanted[key].shape[1])
    for key, tensor in wanted.items():
        if key.endswith("num_batches_tracked"):
            given[key] = tensor
        elif key not in given or given[key].shape != tensor.shape:
            fault = f"{key} is shaped {tuple(given[key].shape)}" if key in given else f"there is no {key}"
            raise InputError(f"The weights in {path} are not those of {name}: {fault}. Check model.pretrained.")
        elif not given[key].float().isfinite().all():
            raise InputError(f"The weights in {path} are damaged: {key} holds NaN or infinity.")
    model.load_state_dict({key: given[key] for key in wanted})
