extends: bases/paper-mnist
task: direction
model:
  hidden: 128
train:
  direction_loss: mse
