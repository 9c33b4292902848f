extends: [mnist-d8-reg, bases/r2conv-row]
description: MNIST direction, D8, R2Conv
paper.figure: 8.9
