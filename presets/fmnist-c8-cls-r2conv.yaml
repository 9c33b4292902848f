extends: [fmnist-c8-cls, bases/r2conv-row]
description: Fashion-MNIST classes, C8, R2Conv
paper.figure: 90.5
