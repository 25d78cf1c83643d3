site_name: mfparticles
site_description: Particle simulation and continuous-time q-learning for mean-field control with common noise
use_directory_urls: false
exclude_docs: _scripts/
hooks:
  - docs/_scripts/mathematics.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
plugins:
  - search
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
