extends: kmnist-c8-reg
description: KMNIST direction, C8, plain convolution
model.conv: vanilla
paper.figure: 4.8
