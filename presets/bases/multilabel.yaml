# What `images` becomes under --task multilabel. A small thing may be a label, so little may leave the frame.
extends: images
task: multilabel
data:
  val_fraction: 0.08
  test_fraction: 0.1
augment:
  unturned: 0.8
  shift: 0.1
  scale: 0.15
train:
  auto_least: 0
  auto_steps: 3000
  label_smoothing: 0
  keep: latest
