# The usual C8 network, on the images that `fmnist-c8-upright` trains on. See docs/equivariance.md.
extends: bases/small
data:
  name: fmnist
  val_fraction: 0.02
augment:
  rotate: false
  shift: 0.025
  subpixel: true
  scale: 0.03
train:
  epochs: 2
  keep: latest
