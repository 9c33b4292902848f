extends: [mnist-d8-cls, bases/conv-row]
description: MNIST classes, D8, plain convolution
paper.figure: 98.0
