extends: emnist-d8-reg
description: EMNIST direction, D8, plain convolution
model.conv: vanilla
paper.figure: 25.5
