# Trained on upright images alone, and tested at every angle.
extends: bases/small
data:
  val_fraction: 0.02
augment:
  rotate: false
  shift: 0.025
  subpixel: true  # resamples the images, as a turn does those that are tested
  scale: 0.03
model:
  group: c8
  antialias: true
  channels: [64, 96, 128, 192, 256]
  pool_after: [1, 3]
train:
  epochs: 5
  optimizer: group-muon
  keep: latest  # no turned image chooses anything
