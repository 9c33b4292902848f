extends: [emnist-d8-cls, bases/conv-row]
description: EMNIST classes, D8, plain convolution
paper.figure: 80.1
