"""What a classifier sees in images: the input of its last layer, and its probabilities."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.errors import NotFinite
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.build import build_network


def one_copy(network: Network) -> Network:
    """A pretrained network without its rotated copies, for an eighth of the work; any other as it is."""
    config = network.config
    if not config.model.pretrained:
        return network
    plain = build_network(replace(config, model=replace(config.model, conv="vanilla")), network.spec)
    plain.load_state_dict(network.state_dict())
    return plain.to(network.device)


@torch.no_grad()
@true_float32()
def look_at(
    network: Network, images: np.ndarray | DiskImages, rows: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """The features and the probabilities of those rows. The ranks share the work, and each gets the whole."""
    frozen, size = freeze(network), network.config.train.batch_size
    own, features, logits = np.array_split(rows, ranks.size)[ranks.rank], list[Tensor](), list[Tensor]()
    with frozen.get_submodule("head.output").register_forward_pre_hook(
        lambda _, given: features.append(given[0].cpu())
    ):
        for start in tqdm(
            range(0, len(own), size), "looking at the pool", leave=False, disable=None if ranks.leads else True
        ):
            logits.append(frozen(to_unit(images[own[start : start + size]]).to(network.device)).cpu())
    seen, said = (
        torch.cat([piece for share in ranks.gather(pieces) for piece in share]) for pieces in (features, logits)
    )
    if not said.isfinite().all():
        raise NotFinite
    return seen.numpy(), said.softmax(1).numpy()
