extends: [fmnist-d8-cls, bases/conv-row]
description: Fashion-MNIST classes, D8, plain convolution
paper.figure: 88.3
