extends: emnist-c8-reg
description: EMNIST direction, C8, plain convolution
model.conv: vanilla
paper.figure: 37.4
