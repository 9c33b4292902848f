# A small network that trains in minutes.
data:
  val_fraction: 0.05
  turn_test: true
model:
  interpolation: bicubic
  channels: [48, 64, 96, 192, 256]
  pool_after: [1, 3, 4]
  global_pool: max
train:
  epochs: 8
  batch_size: 64
  optimizer: muon
  lr: 2e-2
  label_smoothing: 0.05
  precision: mixed
