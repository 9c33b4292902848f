# The paper's backbone for MNIST and its relatives, trained as its authors' script does.
extends: bases/authors-script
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
