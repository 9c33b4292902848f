# The paper's network and loss for direction. All three rows of its table train in the same way.
extends: bases/paper-mnist
task: direction
model:
  hidden: 128
  start: he
train:
  direction_loss: mse
  # The paper states none of the settings below, nor the start. We chose them on validation images.
  epochs: 9
  optimizer: group-muon
  lr: 2.5e-3
  weight_decay: 0.25
  schedule: linear
  clip_norm: 0.1  # Low enough to act on nearly every step, so that a batch with a gross error counts no more.
  precision: mixed
