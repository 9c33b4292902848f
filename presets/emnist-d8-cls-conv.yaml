extends: emnist-d8-cls
description: EMNIST classes, D8, plain convolution
model.conv: vanilla
paper.figure: 80.1
