extends: bases/small
description: A small C8 network on the bundled Fashion-MNIST sample; needs no download
data:
  name: fmnist-sample
train:
  epochs: 16
  validate_every: 2
