# What `images` becomes under --task regress. Counts and areas need more pixels than classes do.
extends: images
task: regress
augment:
  rotate: false  # nothing may leave the frame or change its size, or the label would no longer hold
  shift: 0
  scale: 0
  contrast: 0
model:
  channels: [32, 64, 96, 128]
  pool_after: [1, 3, 4]
  least_side: null
  standardise: both
train:
  auto_least: 0
  auto_steps: 2000
  optimizer: muon
  lr: 1e-2
