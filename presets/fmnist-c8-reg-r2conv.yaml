extends: [fmnist-c8-reg, bases/r2conv-row]
description: Fashion-MNIST direction, C8, R2Conv
paper.figure: 2.9
