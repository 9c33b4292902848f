extends: [fmnist-c8-reg, bases/conv-row]
description: Fashion-MNIST direction, C8, plain convolution
paper.figure: 3.1
