site_name: jkoop
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "^__call__$", "!^(least_terms|of|sized|matching|cropped|complete|nodes|on_channels|subspace)$"]
nav:
  - Getting started: index.md
  - The method: method.md
  - Choosing settings: choosing.md
  - Real data: data.md
  - Forecasts: forecasts.md
  - Sweeps: sweeps.md
  - Gradients and learning: learning.md
  - GPUs and scale: scale.md
  - The paper reproduced: paper.md
  - Benchmarks: benchmarks.md
  - Coming from PyDMD: pydmd.md
  - Limits: limits.md
  - API reference: api.md
  - Contributing: contributing.md
