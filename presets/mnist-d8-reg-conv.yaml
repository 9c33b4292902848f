extends: mnist-d8-reg
description: MNIST direction, D8, plain convolution
model.conv: vanilla
paper.figure: 10.6
