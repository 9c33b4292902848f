# What `images-pretrained` becomes under --task regress.
extends: [bases/regress, bases/pretrained]
preset: images-pretrained
