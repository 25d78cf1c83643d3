site_name: mfparticles
site_description: Particle simulation and continuous-time q-learning for mean-field control with common noise
use_directory_urls: false
exclude_docs: _scripts/
hooks:
  - docs/_scripts/mathematics.py
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]
plugins:
  - search
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - The paper: paper.md
  - Guides:
      - guides/model.md
      - guides/boundaries.md
      - guides/interactions.md
      - guides/policies.md
      - guides/simulate.md
      - guides/solve.md
      - guides/learn.md
      - guides/storage.md
      - guides/grid-error.md
      - guides/cluster.md
      - guides/extend.md
  - Methods:
      - methods/dynamics.md
      - methods/interactions.md
      - methods/compiler.md
      - methods/gradients.md
      - methods/solving.md
      - methods/learning.md
      - methods/grid-error.md
      - methods/speed.md
  - Reference:
      - Overview: reference.md
      - reference/api.md
      - reference/commands.md
      - reference/files.md
      - reference/glossary.md
      - reference/upgrading.md
  - Architecture: architecture.md
