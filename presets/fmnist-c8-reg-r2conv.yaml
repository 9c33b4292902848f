extends: fmnist-c8-reg
description: Fashion-MNIST direction, C8, R2Conv
model.conv: r2conv
paper.figure: 2.9
