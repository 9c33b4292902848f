extends: kmnist-c8-cls
description: KMNIST classes, C8, plain convolution
model.conv: vanilla
paper.figure: 96.4
