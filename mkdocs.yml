# .ci/site builds this.
site_name: mhe
site_dir: build/site
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false  # it would come from another host

nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
  - How to:
      - how-do-i.md
      - plant-data.md
      - logs.md
      - tuning.md
      - diagnostics.md
      - embedding.md
      - identification.md
      - reduced-order.md
      - reconciliation.md
      - unknown-inputs.md
      - networks.md
      - learned.md
  - Choosing:
      - choosing.md
      - gallery.md
      - speed.md
      - arrival-costs.md
      - filters.md
  - The method:
      - maths.md
      - stability.md
      - bibliography.md
  - Reference:
      - api.md
      - command-line.md
      - reference.md
      - plants.md
      - upgrading.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/installed]  # the folders have their import names only once they are installed
          options:
            extensions: [docs/aligned_docstrings.py]
            docstring_style: null
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            # These have docstrings, but are not for users.
            filters:
              - "!^_"
              - "!^(with_offsets|untimed|period|limits|renewed|heights|shares|local|rescue|suboptimal|updated)$"
