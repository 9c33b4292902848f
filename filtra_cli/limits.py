"""Bounds past which input is refused at once instead of exhausting the machine."""

MAX_ROTATIONS = 64
MAX_KERNEL_SIZE = 15
MAX_INPUT_SIDE = 4096  # of a network's input, in pixels
MAX_IMAGE_PIXELS = 100_000_000  # of an image that is decoded at once
MAX_SCENE_SIDE = 100_000  # of an image that is read in windows
MAX_POLYGONS = 1_000_000
MAX_POLYGON_BYTES = 2**31  # of one file of shapes
MAX_IMAGE_CHANNELS = 512
MAX_IMAGE_VALUES = 2_000_000_000  # pixels times bands times planes
MAX_LAYER_CHANNELS = 16_384
MAX_CONFIG_BYTES = 256 * 1024
MAX_CONFIG_NODES = 10_000  # YAML aliases can make a small file expand to many
MAX_THREADS = 1024
