extends: [mnist-c8-reg, bases/r2conv-row]
description: MNIST direction, C8, R2Conv
paper.figure: 4.8
