extends: mnist-d8-cls
description: MNIST classes, D8, R2Conv
model.conv: r2conv
paper.figure: 98.1
