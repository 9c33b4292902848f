extends: [mnist-d8-cls, bases/r2conv-row]
description: MNIST classes, D8, R2Conv
paper.figure: 98.1
