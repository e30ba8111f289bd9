site_name: premov
site_description: Decode hand movement from scalp EEG.
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference.py]
watch: [conf, premov]

theme:
  name: material
  font: false  # web fonts would be loaded from another host
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^decode_with_gaps$"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - The paper's study: paper.md
  - How to:
      - Your data: data.md
      - Checks of the data: checks.md
      - Models: models.md
      - Your own model: own-models.md
      - Settings: configuration.md
      - Sweeps and searches: sweeps.md
      - Comparing: compare.md
      - The audit: audit.md
      - Exporting and devices: export.md
  - Reference:
      - Benchmarks: benchmarks.md
      - Keys, API and errors: reference.md
      - Stored formats: formats.md
      - Architecture: architecture.md
      - Glossary: glossary.md
