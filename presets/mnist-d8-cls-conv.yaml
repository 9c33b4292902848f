extends: mnist-d8-cls
description: MNIST classes, D8, plain convolution
model.conv: vanilla
paper.figure: 98.0
