extends: [emnist-c8-reg, bases/conv-row]
description: EMNIST direction, C8, plain convolution
paper.figure: 37.4
