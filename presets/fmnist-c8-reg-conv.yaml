extends: fmnist-c8-reg
description: Fashion-MNIST direction, C8, plain convolution
model.conv: vanilla
paper.figure: 3.1
