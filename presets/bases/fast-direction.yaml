# Our recipe for direction.
extends: bases/fast
task: direction
model:
  channels: [48, 64, 96, 128, 192, 256]
  pool_after: [1, 3, 5]
  global_pool: mean
