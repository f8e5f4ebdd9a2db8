# `make docs` builds this into site/. Paths are those of the repository: see docs/tools/hooks.py.
site_name: linbench
site_description: Does your network beat the best linear map of the same rank?
hooks: [docs/tools/hooks.py]
strict: true
use_directory_urls: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_", "!^load_split$"]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Start:
      - linbench: README.md
      - docs/tutorial.md
      - docs/gap.md
  - Tasks:
      - docs/callback.md
      - docs/rollouts.md
      - docs/files.md
      - docs/submitting.md
      - Log to Weights & Biases: docs/wandb.md
      - docs/scaling.md
  - Reference:
      - Public names and commands: docs/reference.md
      - docs/api.md
      - docs/tracing.md
      - docs/datasets.md
      - docs/markets.md
      - docs/models.md
      - docs/formats.md
      - CHANGELOG.md
  - Background:
      - docs/forms.md
      - docs/mathematics.md
      - docs/verdicts.md
      - docs/ecosystem.md
      - The leaderboard: leaderboards/README.md
      - The leaderboard's tables: leaderboards/leaderboard.md
      - docs/speed.md
      - docs/paper.md
      - CONTRIBUTING.md
      - docs/architecture.md
