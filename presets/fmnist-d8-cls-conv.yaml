extends: fmnist-d8-cls
description: Fashion-MNIST classes, D8, plain convolution
model.conv: vanilla
paper.figure: 88.3
