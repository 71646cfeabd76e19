site_name: kfjax
theme: readthedocs
nav:
  - index.md
  - Using kfjax:
      - models.md
      - stock-models.md
      - methods.md
      - forms.md
      - mixtures.md
      - smoothing.md
      - transforms.md
      - design.md
  - Learning:
      - fitting.md
      - diagnostics.md
      - saving.md
  - Files:
      - files.md
      - command-line.md
  - Speed:
      - performance.md
      - scale.md
  - Help:
      - troubleshooting.md
      - migrating.md
      - architecture.md
      - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warnings: false
