extends: [mnist-c8-cls, bases/conv-row]
description: MNIST classes, C8, plain convolution
paper.figure: 98.5
