extends: [mnist-c8-reg, bases/conv-row]
description: MNIST direction, C8, plain convolution
paper.figure: 6.6
