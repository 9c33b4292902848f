extends: [kmnist-d8-cls, bases/r2conv-row]
description: KMNIST classes, D8, R2Conv
paper.figure: 96.8
