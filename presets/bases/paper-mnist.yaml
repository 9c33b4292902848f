# The paper's backbone and recipe for MNIST and its relatives.
data:
  val_fraction: 0.05
  turn_test: true
model:
  basis: paper
  start: authors
  channels: [128, 192, 256, 384, 512, 768]
  unpadded: [1, 6]
  pool_after: [2, 4]
  pool_size: 3
  batch_norm: false
  global_pool: max
  group_pool: max
  hidden: 64
train:
  epochs: 60
  optimizer: adam
  lr: 5e-5
  weight_decay: 1e-5
  schedule: constant
  precision: float32
