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
  - How to:
      - Read your own recordings: own-recordings.md
      - Read a tracker's export: trackers.md
      - Use a public dataset: datasets.md
      - Prepare and split the data: preprocessing.md
      - Choose a model: models.md
      - Change the settings: configuration.md
      - Training a network: networks.md
      - Add your own network: lightning.md
      - Train by your own method: own-method.md
      - Run many jobs: sweeps.md
      - Search for the best settings: searches.md
      - Log to TensorBoard or W&B: loggers.md
      - Compare runs: compare.md
      - See what a decoder uses: explain.md
      - From a network to a paper: to-a-paper.md
      - Start on a new person: new-person.md
      - Decode live: live.md
      - Drive a device: devices.md
      - The second day: second-day.md
      - Decode without Python: exports-without-python.md
      - Follow a paper's recipe: papers.md
      - Troubleshooting: troubleshooting.md
  - Why:
      - Verdicts and cautions: audit.md
      - How the audit tests: audit-tests.md
      - What premov checks: checks.md
      - What is not EEG: data-quality.md
  - Reference:
      - Scores on real data: real-data.md
      - Speed: speed.md
      - Limits of size: limits.md
      - Every key: keys.md
      - Python API: api.md
      - Stored formats: formats.md
      - Architecture: architecture.md
      - Glossary: glossary.md
