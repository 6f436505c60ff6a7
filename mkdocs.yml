site_name: jaxgb
site_description: High-frequency waves in uncertain media, in JAX
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - The method: method.md
  - Choosing a method: choosing.md
  - Statistics: statistics.md
  - Regularity: regularity.md
  - Calibration: calibration.md
  - Media and units: media.md
  - GPUs and clusters: clusters.md
  - Pitfalls and limits: pitfalls.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
