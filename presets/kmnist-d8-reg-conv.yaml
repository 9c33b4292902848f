extends: kmnist-d8-reg
description: KMNIST direction, D8, plain convolution
model.conv: vanilla
paper.figure: 6.4
