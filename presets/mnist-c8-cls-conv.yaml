extends: mnist-c8-cls
description: MNIST classes, C8, plain convolution
model.conv: vanilla
paper.figure: 98.5
