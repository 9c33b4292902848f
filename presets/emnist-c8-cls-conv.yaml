extends: emnist-c8-cls
description: EMNIST classes, C8, plain convolution
model.conv: vanilla
paper.figure: 72.6
