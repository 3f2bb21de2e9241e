site_name: mcra-gym
site_description: Multi-channel random access with replicas, as a Gymnasium environment
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs

nav:
  - Start:
      - Install and run: index.md
      - basics.md
  - Guides:
      - environment.md
      - controllers.md
      - training.md
      - outside-tools.md
      - benchmarking.md
      - traffic.md
      - physics.md
      - universal.md
      - procedure.md
      - controls.md
      - classes.md
      - devices.md
      - station.md
  - Reference:
      - scenarios.md
      - model.md
      - api.md
      - architecture.md
  - Results:
      - results.md
      - paper.md
      - checks.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api] # the package as it installs, with baselines/ and agents/ inside
          options:
            heading_level: 3
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
