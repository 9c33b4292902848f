extends: [fmnist-c8-cls, bases/conv-row]
description: Fashion-MNIST classes, C8, plain convolution
paper.figure: 89.3
