# The network that `images` had in release 0.1, so that its speed can be followed.
extends: images
data.size: 64
model:
  group: d8
  kernel_size: 5
  channels: [64, 96, 128, 192, 256]
  pool_after: [1, 3, 4]
  reduce_to: 40
  least_side: null
train.batch_size: 64
