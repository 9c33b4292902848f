# What `images` becomes under --task regress. Counts and areas need more pixels than classes do.
extends: images
task: regress
data:
  max_size: 128
augment:
  rotate: false  # nothing may leave the frame, or the label would no longer hold
  quarter_turns: true
  shift: 0
model:
  group: d4
  kernel_size: 3
  channels: [32, 64, 96, 128]
  reduce_to: 64
  standardise: both
train:
  batch_size: 32
  lr: 1e-2
  validate_every: auto
