site_name: vecssa
site_description: Stochastic reaction networks to a stated accuracy, in NumPy
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            heading_level: 3
nav:
  - index.md
  - tutorial.md
  - Models:
      - models.md
      - files.md
      - space.md
  - Tasks:
      - simulating.md
      - estimating.md
      - questions.md
      - solving.md
      - sensitivities.md
      - distributions.md
      - reduced.md
      - inference.md
      - running.md
  - Reference:
      - methods.md
      - migrating.md
      - extending.md
      - api.md
      - limits.md
      - performance.md
      - architecture.md
      - thesis.md
