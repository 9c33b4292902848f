extends: bases/upright
description: The rotated-MNIST benchmark, 12,000 training and 50,000 test images
data:
  name: rotmnist
  val_fraction: 0.01
  turn_test: false  # its images come turned
augment:
  rotate: true
  shift: 0.03
  scale: 0.07
  elastic: 0.02
model:
  between_angles: false  # it sees them in training
  kernel_size: 7
  channels: [64, 128, 160, 256, 384]
train:
  epochs: 44
  weight_decay: 0.1
  validate_every: auto
