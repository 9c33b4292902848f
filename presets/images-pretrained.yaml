extends: [images, bases/pretrained]
description: Your own pictures, on the turned and mirrored copies of a pretrained network
data:
  size: 96  # smaller pictures are enlarged, since the filters were made for larger ones
