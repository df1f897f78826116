site_name: jkoop
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
      ignore_h1_titles: true
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "^__call__$", "!^(least_terms|sized|matching|cropped|complete|nodes|on_channels|subspace)$"]
nav:
  - Getting started: index.md
  - Questions:
      - spectra.md
      - forecasts.md
      - inputs.md
      - families.md
      - choosing.md
      - learning.md
  - Guide:
      - models.md
      - sweeps.md
      - fields.md
      - data.md
      - uneven.md
      - streams.md
      - transformations.md
      - scale.md
      - troubleshooting.md
      - limits.md
  - Notebooks:
      - Ring-downs and ambient vibration: notebooks/vibration.ipynb
      - A real record with gaps: notebooks/real-record.ipynb
      - A flow field: notebooks/flow.ipynb
      - The paper's Lorenz model: notebooks/first-look.ipynb
      - Forecasting chaos: notebooks/chaos.ipynb
      - Control: notebooks/control.ipynb
      - A parameter sweep: notebooks/sweep.ipynb
      - Families of systems: notebooks/families.ipynb
      - A flutter boundary from noise: notebooks/flutter.ipynb
      - Learning a basis: notebooks/learning.ipynb
      - A field from two sensors: notebooks/sensors.ipynb
      - A filter bank in your own loop: notebooks/filter-bank.ipynb
      - Fitting a parameter by gradient: notebooks/gradients.ipynb
  - Benchmarks:
      - benchmarks.md
      - accuracy.md
      - learning-studies.md
  - Reference:
      - method.md
      - paper.md
      - pydmd.md
      - upgrading.md
      - api.md
      - format.md
      - contributing.md
