description: A U-Net for your own masks; pass --data with images/ and masks/
task: segment
data:
  max_size: 48
  cut_few: true
  val_fraction: auto
  test_fraction: auto
augment:
  unturned: 0.4
  quarter_turns: true
  mirror: true
  scale: 0.35
  contrast: 0.5
  fill: reflection
model:
  backbone: unet
  group: d4
  kernel_size: 3
  channels: [16, 32, 64, 96]
  scalars: [16]
  standardise: both
train:
  epochs: auto
  auto_steps: 6000
  auto_epochs: 50
  batch_size: 16
  optimizer: muon
  lr: 5e-3
  precision: mixed
  log_every: 50
  validate_every: auto
  keep: auto
