# Our recipe for classification, on images that stay upright as in the paper's CIFAR-10 cells.
extends: bases/fast
data:
  name: cifar10
  turn_test: false
augment:
  rotate: false
  mirror: true
  shift: 0.125
