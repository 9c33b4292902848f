extends: fmnist-d8-reg
description: Fashion-MNIST direction, D8, plain convolution
model.conv: vanilla
paper.figure: 3.6
