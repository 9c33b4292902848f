site_name: filtra
site_description: Neural networks for images that have no "up"
strict: true
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # the pages load nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: teal
extra:
  generator: false
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - Your images:
      - own-data.md
      - segmentation.md
      - objects.md
      - label-formats.md
      - few-labels.md
  - Research:
      - paper.md
      - sweeps.md
      - layers.md
      - own-network.md
      - equivariance.md
      - method.md
  - Reference:
      - commands.md
      - config.md
      - python.md
      - files.md
      - runs.md
      - export.md
  - measurements.md
  - upgrading.md
  - contributing.md
