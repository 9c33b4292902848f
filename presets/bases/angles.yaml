# What `images` becomes under --task direction with --angle-column.
extends: images
task: direction
augment:
  unturned: 0.1
  shift: 0.06
  scale: 0.1
  cooldown: 0  # A zoom cannot hide an angle.
train:
  auto_least: 0
  auto_steps: 2000
  auto_epochs: 300
  batch_size: 16
