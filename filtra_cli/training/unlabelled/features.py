"""What a classifier sees in images: the input of its last layer, and its probabilities."""

from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn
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
    """A pretrained network without its rotated copies, for an eighth of the work; any other network as it is."""
    config = network.config
    if not config.model.pretrained:
        return network
    plain_model = replace(config.model, conv="vanilla")
    plain = build_network(replace(config, model=plain_model), network.spec)
    plain.load_state_dict(network.state_dict())
    return plain.to(network.device)


def _join_over_ranks(batches: list[Tensor], ranks: Ranks) -> Tensor:
    """The batches of all ranks as one tensor, those of rank 0 first."""
    return torch.cat(list(chain.from_iterable(ranks.gather(batches))))


@torch.no_grad()
@true_float32()
def features_and_probabilities(
    network: Network, images: np.ndarray | DiskImages, rows: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """For those rows of `images`, arrays shaped (row, feature) and (row, class).

    The ranks divide the work, and each gets the whole result.
    """
    frozen = freeze(network)
    batch_size = network.config.train.batch_size
    shard = np.array_split(rows, ranks.size)[ranks.rank]
    features: list[Tensor] = []
    logits: list[Tensor] = []

    def record_features(_layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        features.append(inputs[0].cpu())

    starts = range(0, len(shard), batch_size)
    with frozen.get_submodule("head.output").register_forward_pre_hook(record_features):
        for start in tqdm(starts, "unlabelled images", leave=False, disable=None if ranks.leads else True):
            batch = to_unit(images[shard[start : start + batch_size]])
            logits.append(frozen(batch.to(network.device)).cpu())

    all_features = _join_over_ranks(features, ranks)
    all_logits = _join_over_ranks(logits, ranks)
    if not all_logits.isfinite().all():
        raise NotFinite
    return all_features.numpy(), all_logits.softmax(1).numpy()
