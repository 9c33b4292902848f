extends: bases/upright
description: The rotated-MNIST benchmark, 12,000 training and 50,000 test images
data:
  name: rotmnist
  val_fraction: 0.01
  turn_test: false  # its images come turned
augment:
  rotate: true
  scale: 0.1
model:
  group: c16
  between_angles: false  # it sees them in training
  channels: [64, 96, 128, 128, 192, 256]
train:
  epochs: 40
  weight_decay: 0.1
  validate_every: auto
