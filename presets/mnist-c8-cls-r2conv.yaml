extends: [mnist-c8-cls, bases/r2conv-row]
description: MNIST classes, C8, R2Conv
paper.figure: 98.8
