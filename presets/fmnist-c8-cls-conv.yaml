extends: fmnist-c8-cls
description: Fashion-MNIST classes, C8, plain convolution
model.conv: vanilla
paper.figure: 89.3
