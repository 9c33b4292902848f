extends: mnist-c8-reg
description: MNIST direction, C8, R2Conv
model.conv: r2conv
paper.figure: 4.8
