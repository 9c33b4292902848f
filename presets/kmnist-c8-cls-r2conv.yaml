extends: kmnist-c8-cls
description: KMNIST classes, C8, R2Conv
model.conv: r2conv
paper.figure: 97.3
