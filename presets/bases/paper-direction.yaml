# The paper's head and loss for direction.
extends: bases/paper-mnist
task: direction
model:
  hidden: 128
train:
  direction_loss: mse
