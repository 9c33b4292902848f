extends: [emnist-c8-cls, bases/conv-row]
description: EMNIST classes, C8, plain convolution
paper.figure: 72.6
