extends: bases/upright
description: The rotated-MNIST benchmark, 12,000 training and 50,000 test images
data:
  name: rotmnist
  val_fraction: 0.01
  turn_test: false  # its images come turned
augment:
  rotate: true
  shift: 0  # a digit's exact place and height help to tell 6 from 9
  scale: 0
  resampling: bicubic
model:
  between_angles: false  # it sees them in training
  kernel_size: 7
  channels: [64, 96, 128, 192, 384]
train:
  epochs: 24
  weight_decay: 0.1
  validate_every: auto
