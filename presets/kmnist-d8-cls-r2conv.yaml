extends: kmnist-d8-cls
description: KMNIST classes, D8, R2Conv
model.conv: r2conv
paper.figure: 96.8
