extends: [emnist-d8-cls, bases/r2conv-row]
description: EMNIST classes, D8, R2Conv
paper.figure: 80.1
