site_name: torch-guarded-agd
site_dir: out/site
strict: true
hooks: [docs/building.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/building.py:ForTheSite]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - Moving from L-BFGS: migrating.md
      - overfitting.md
  - Learn how to:
      - least-squares.md
      - sparse.md
      - error-bars.md
      - batches.md
      - bounds.md
      - constraints.md
      - differentiating.md
      - compiling.md
      - recipes.md
      - Scaling: scaling.md
  - Look up:
      - api.md
      - runs.md
      - troubleshooting.md
      - methods.md
      - benchmarks.md
  - See how it works:
      - geometry.md
      - theory.md
      - paper.md
      - architecture.md
      - contributing.md
