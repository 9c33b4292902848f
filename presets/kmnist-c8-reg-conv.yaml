extends: [kmnist-c8-reg, bases/conv-row]
description: KMNIST direction, C8, plain convolution
paper.figure: 4.8
