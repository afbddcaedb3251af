site_name: instrusim
site_description: Simulate CMB interferometers, from an instrument file to band powers
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css:
  - manual.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
hooks:
  - scripts/api_page.py
  - scripts/equations.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - scripts/griffe_runtime.py
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_attribute_values: false
            line_length: 90
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - method.md
  - Using it:
      - campaigns.md
      - estimators.md
      - parameters.md
      - planning.md
      - layouts.md
      - input-files.md
      - real-instruments.md
      - beams.md
      - sky-maps.md
      - visibility-files.md
      - curved-sky.md
      - contaminants.md
      - foreground-maps.md
      - gaussianity.md
      - null-tests.md
      - budget.md
      - sweeps.md
      - performance.md
      - plugins.md
      - linear-algebra.md
  - Reference:
      - conventions.md
      - glossary.md
      - keys.md
      - api.md
      - formats.md
      - architecture.md
  - Evidence:
      - validation.md
      - paper.md
