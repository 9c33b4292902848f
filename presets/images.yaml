description: Your own images; pass --data with class folders or an .npz file
data:
  max_size: 128
  val_fraction: auto
  test_fraction: auto
augment:
  unturned: 0.5
  quarter_turns: true
  mirror: true
  shift: 0.125
  scale: 0.2
  contrast: 0.3
  cooldown: 0.4
  fill: reflection
model:
  group: d4
  interpolation: bicubic
  kernel_size: 3
  channels: [48, 64, 128, 256, 256]
  pool_after: [1, 2, 3, 4]
  reduce_to: 64
  least_side: 3
train:
  epochs: auto
  auto_steps: 3500
  auto_least: 600
  batch_size: 32
  optimizer: group-muon
  lr: 2e-2
  weight_decay: 0.2
  label_smoothing: 0.05
  precision: mixed
  validate_every: auto
  keep: auto
