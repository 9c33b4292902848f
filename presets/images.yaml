extends: bases/fast
description: Your own pictures; pass --data with class folders or an .npz file
data:
  val_fraction: 0.1
  turn_test: false
augment:
  unturned: 0.5
  mirror: true
  shift: 0.125
  fill: reflection
model:
  group: d8
  channels: [64, 96, 128, 192, 256]
  reduce_to: 40
  global_pool: mean
train:
  epochs: auto
  weight_decay: 0.2
