extends: [fmnist-d8-reg, bases/r2conv-row]
description: Fashion-MNIST direction, D8, R2Conv
paper.figure: 3.7
