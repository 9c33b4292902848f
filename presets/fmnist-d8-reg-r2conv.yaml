extends: fmnist-d8-reg
description: Fashion-MNIST direction, D8, R2Conv
model.conv: r2conv
paper.figure: 3.7
