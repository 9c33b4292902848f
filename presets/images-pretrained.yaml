extends: [images, bases/pretrained]
description: Your own images, on the rotated and flipped copies of a pretrained network
data:
  size: 96  # smaller images are enlarged, since the filters were made for larger ones
train:
  auto_least: 160
  pool_steps: 1500
  pool_optimizer: muon  # it learns from many guesses faster than AdamW, but is no better on a few labels
