extends: [kmnist-c8-cls, bases/r2conv-row]
description: KMNIST classes, C8, R2Conv
paper.figure: 97.3
