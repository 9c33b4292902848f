# Trained on upright images alone, and tested at every angle.
extends: bases/fast
data:
  val_fraction: 0.02
augment:
  rotate: false
  shift: 0.04
  scale: 0.05  # resamples the images, as a turn does those that are tested
model:
  group: c8
  antialias: true
  channels: [48, 64, 96, 128, 192, 256]
  pool_after: [2, 4]
train:
  epochs: 5
  optimizer: group-muon
  lr: 1e-2
  keep: latest  # no turned image chooses anything
