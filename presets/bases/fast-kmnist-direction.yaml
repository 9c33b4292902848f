# Our recipe for direction on KMNIST, where more steps help more than more channels.
extends: bases/fast-direction
data:
  name: kmnist
augment:
  sharp: 0.1
model:
  channels: [64, 96, 128, 192, 256]
train:
  epochs: 33
  direction_loss: laplace
