extends: mnist-c8-reg
description: MNIST direction, C8, plain convolution
model.conv: vanilla
paper.figure: 6.6
