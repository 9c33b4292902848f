extends: [emnist-c8-cls, bases/r2conv-row]
description: EMNIST classes, C8, R2Conv
paper.figure: 76.7
