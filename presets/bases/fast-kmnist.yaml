# Our recipe for KMNIST's classes. An early pool pays for more epochs, and zooms stand in for other styles of writing.
extends: bases/fast
data:
  name: kmnist
augment:
  shift: 0.05
  scale: 0.15
model:
  channels: [64, 96, 128, 256, 384]
  pool_after: [1, 3, 4]
  widen_to: 1024
train:
  epochs: 13
