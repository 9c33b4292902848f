extends: [kmnist-c8-cls, bases/conv-row]
description: KMNIST classes, C8, plain convolution
paper.figure: 96.4
