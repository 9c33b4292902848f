# The paper's backbone for MNIST and its relatives. All three rows of its table train in the same way.
data:
  val_fraction: 0.05
  turn_test: true
model:
  basis: paper
  channels: [128, 192, 256, 384, 512, 768]
  unpadded: [1, 6]
  pool_after: [2, 4]
  pool_size: 3
  batch_norm: false
  global_pool: max
  group_pool: max
  hidden: 64
  start: he
# The paper states none of the settings below, nor the start. We chose them on validation images.
train:
  epochs: 14
  batch_size: 128
  optimizer: group-muon
  lr: 2.5e-3
  weight_decay: 0.2
  schedule: linear
  clip_norm: 0.1  # Low enough to act on nearly every step, so that a batch with a gross error counts no more.
  precision: mixed
