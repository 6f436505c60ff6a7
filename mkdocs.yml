site_name: jaxgb
site_description: High-frequency waves in uncertain media, in JAX
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Pose a problem:
      - Media and units: media.md
      - Sources and receivers: sources.md
      - The sea: sea.md
      - Arrivals and acoustic tomography: arrivals.md
      - Coming from Bellhop: bellhop.md
      - Choosing a method: choosing.md
  - Study it:
      - Statistics: statistics.md
      - Calibration: calibration.md
      - A speed map from picks: tomography.md
      - Regularity: regularity.md
      - GPUs and clusters: clusters.md
  - Look up:
      - Pitfalls and limits: pitfalls.md
      - Benchmarks: benchmarks.md
      - The method: method.md
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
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
