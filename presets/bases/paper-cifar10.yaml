# The paper's WideResNet 28-10 and its recipe. Test images are left as they are.
data:
  name: cifar10
  val_fraction: 0.05
augment:
  rotate: false
  mirror: true
  shift: 0.125
model:
  backbone: wide_resnet
  basis: paper
  start: authors
  bandwidth: 3
  channels: [16, 32, 64]
  depth: 28
  width: 10
  dropout: 0.3
  group_pool: max
  hidden: 64
train:
  epochs: 260
  optimizer: sgd
  lr: 0.01
  momentum: 0.9
  weight_decay: 5e-4
  schedule: step
  step_epochs: 45
  step_factor: 0.2
  precision: float32
