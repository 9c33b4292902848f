extends: bases/fast
description: Your own pictures; pass --data with class folders or an .npz file
data:
  val_fraction: 0.1
  turn_test: false
augment:
  mirror: true
  fill: reflection
model:
  group: d8
  reduce_to: 40
train:
  epochs: auto
