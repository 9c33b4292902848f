extends: kmnist-d8-cls
description: KMNIST classes, D8, plain convolution
model.conv: vanilla
paper.figure: 95.2
