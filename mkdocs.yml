site_name: instrusim
site_description: Simulate CMB interferometers, from an instrument file to band powers
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Using it:
      - campaigns.md
      - estimators.md
      - planning.md
      - input-files.md
      - sky-maps.md
      - visibility-files.md
      - curved-sky.md
      - contaminants.md
      - sweeps.md
      - plugins.md
  - Reference:
      - conventions.md
      - keys.md
      - api.md
      - formats.md
      - architecture.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md
