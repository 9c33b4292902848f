extends: [kmnist-d8-cls, bases/conv-row]
description: KMNIST classes, D8, plain convolution
paper.figure: 95.2
