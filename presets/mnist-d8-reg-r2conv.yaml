extends: mnist-d8-reg
description: MNIST direction, D8, R2Conv
model.conv: r2conv
paper.figure: 8.9
