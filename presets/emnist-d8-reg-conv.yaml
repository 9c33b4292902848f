extends: [emnist-d8-reg, bases/conv-row]
description: EMNIST direction, D8, plain convolution
paper.figure: 25.5
