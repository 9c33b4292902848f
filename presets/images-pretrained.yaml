extends: [images, bases/pretrained]
description: Your own images, on the rotated and flipped copies of a pretrained network
data:
  size: 96  # smaller images are enlarged, since the filters were made for larger ones
train:
  auto_least: 160
