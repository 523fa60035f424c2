site_name: eegjax
use_directory_urls: false
exclude_docs: |
  hooks/
  __pycache__/
theme:
  name: material
  font: false  # The site then asks no other host for anything.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
extra_css: [style.css]
extra:
  run_tutorials: !ENV [RUN_TUTORIALS, true]
hooks: [docs/hooks/tutorials.py, docs/hooks/models.py]
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search:
      separator: '[\s\-.,()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - upgrading.md
  - Tutorials:
      - From a headset to a report: tutorials/headset.py
      - Your own network and loss: tutorials/own_network.py
      - A corpus on Colab: tutorials/colab.py
      - Stress from a wristband: tutorials/wristband.py
      - How a study can fool you: tutorials/pitfalls.py
  - Data:
      - own-data.md
      - one-file.md
      - formats.md
      - tables.md
      - body.md
      - features.md
      - corpora.md
      - Each corpus:
          - corpora/seed.md
          - corpora/seed_iv.md
          - corpora/dreamer.md
          - corpora/mahnob.md
          - corpora/deap.md
          - corpora/amigos.md
          - corpora/faced.md
          - corpora/eremus.md
          - corpora/smile.md
          - corpora/eegmat.md
      - preprocessing.md
      - entropy.md
  - Methods:
      - default.md
      - models.md
      - own-method.md
      - ratings.md
      - api.md
  - Folds and results:
      - studies.md
      - protocols.md
      - results.md
      - statistics.md
  - Challenges and benchmarks:
      - challenges/eegain.md
      - challenges/eeg-music.md
      - challenges/smile.md
      - literature.md
  - Running:
      - scaling.md
      - speed.md
      - accelerators.md
  - Reference:
      - commands.md
      - configuration.md
      - reference/eegjax.md
      - reference/models.md
      - reference/metrics.md
      - migrating.md
      - architecture.md
