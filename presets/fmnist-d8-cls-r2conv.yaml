extends: [fmnist-d8-cls, bases/r2conv-row]
description: Fashion-MNIST classes, D8, R2Conv
paper.figure: 90.8
