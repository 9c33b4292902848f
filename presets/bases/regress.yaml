# What `images` becomes under --task regress.
extends: images
task: regress
augment:
  rotate: false  # nothing may leave the frame, or the label would no longer hold
  quarter_turns: true
  shift: 0
train:
  validate_every: auto
