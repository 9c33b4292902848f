extends: [mnist-d8-reg, bases/conv-row]
description: MNIST direction, D8, plain convolution
paper.figure: 10.6
