# The paper's head and loss for direction.
extends: bases/paper-mnist
task: direction
model:
  hidden: 128
augment:
  sharp: 0.2  # Ours. If every rotation is bilinear, the network reads the angle from the blur.
train:
  direction_loss: mse
