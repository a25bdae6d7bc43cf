site_name: p2pgrid
site_dir: out/site
strict: true
use_directory_urls: false  # so that the site opens from a folder, without a server
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true

nav:
  - index.md
  - Tutorials:
      - A loss-allocation study: tutorial-losses.md
      - Your own neighbourhood: tutorial-neighbourhood.md
  - How to:
      - cases.md
      - grids.md
      - tables.md
      - time.md
      - Neighbourhoods: neighbourhoods.md
      - SimBench: simbench.md
      - charges.md
      - collectives.md
      - assignment.md
      - negotiation.md
      - sweeps.md
      - figures.md
      - workbench.md
      - failures.md
      - install.md
      - extending.md
  - Background:
      - model.md
      - solving.md
      - accuracy.md
      - studies.md
      - performance.md
      - architecture.md
  - Reference:
      - results.md
      - api.md
      - glossary.md
      - networks/README.md
