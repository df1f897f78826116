# The hook is the project's own target, so that a commit is held to the tools and versions that CI uses.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the layers
        entry: make lint
        language: system
        types_or: [python, jupyter, toml]
        pass_filenames: false
