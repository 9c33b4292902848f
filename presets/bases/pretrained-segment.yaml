# What `images-pretrained` becomes under --task segment.
extends: [segment, bases/pretrained]
preset: images-pretrained
data:
  max_size: 64
model:
  channels: [16, 24, 48, 64]
  scalars: []
  standardise: image
train:
  lr: 3e-3
