site_name: lddmm_torch
strict: true
use_directory_urls: false  # so that the site opens from a folder
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - Start: index.md
  - Guides:
      - guides/first-scan.md
      - guides/strain.md
      - guides/patient.md
      - guides/series.md
      - guides/training.md
  - method.md
  - results.md
  - Reference:
      - reference/api.md
      - reference/options.md
      - reference/outputs.md
      - reference/diagnoses.md
      - reference/conventions.md
      - reference/formats.md
      - reference/scanners.md
      - reference/projectors.md
      - reference/install.md
      - reference/clusters.md
      - reference/data.md
      - reference/glossary.md
  - contributing.md
