extends: mnist-c8-cls
description: MNIST classes, C8, R2Conv
model.conv: r2conv
paper.figure: 98.8
