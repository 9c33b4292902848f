# Our recipe for direction.
extends: bases/small
task: direction
model:
  channels: [96, 128, 192, 256, 384]
  pool_after: [1, 2, 4]
  global_pool: mean
  hidden: 256
train:
  epochs: 10
  batch_size: 128
  optimizer: group-muon
  validate_every: 5
  keep: latest
