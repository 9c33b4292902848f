extends: [fmnist-d8-reg, bases/conv-row]
description: Fashion-MNIST direction, D8, plain convolution
paper.figure: 3.6
