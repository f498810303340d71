site_name: Ravenwatch
site_dir: build/manual
use_directory_urls: false  # so that the pages can be opened straight from the disk
strict: true
theme:
  name: material
  font: false  # the manual, like the product, needs no other host
  features: [navigation.sections, content.code.copy]
hooks: [docs/linked_files.py]
exclude_docs: |
  linked_files.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            preload_modules: [skymodel, pipeline, estimator, observatory]
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Working with files: [elements.md, measuring.md, video.md, timing.md, estimates.md, signatures.md, orbits.md, banks.md, inertia.md, design.md]
  - Running a telescope: [observing.md, equipment.md, mounts.md, planning.md, dashboard.md, network.md, deployment.md]
  - Python: [python.md, reference.md]
  - Formats: [configuration.md, models.md, files.md, api.md, topics.md, aliases.md]
  - Background: [glossary.md, methods.md, experiments.md, figures.md]
  - Contributing:
      - architecture.md
      - contributing/reflectance-law.md
      - contributing/attitude-law.md
      - contributing/driver.md
      - contributing/experiment.md
