"""Converting trained e2cnn models to our layers. Nothing here imports e2cnn."""

from filtra_cli.nn.conversion.fields import e2cnn_channel_order
from filtra_cli.nn.conversion.models import from_e2cnn

__all__ = ["e2cnn_channel_order", "from_e2cnn"]
