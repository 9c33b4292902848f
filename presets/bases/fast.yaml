# Our recipe for classification.
data:
  val_fraction: 0.05
  turn_test: true
train:
  epochs: 8
  label_smoothing: 0.05
  precision: mixed
