extends: [kmnist-d8-reg, bases/conv-row]
description: KMNIST direction, D8, plain convolution
paper.figure: 6.4
