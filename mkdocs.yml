site_name: jaxrisk
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            show_source: false
            show_root_heading: true
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            show_if_no_docstring: false
            docstring_options:
              warnings: false
nav:
  - index.md
  - conventions.md
  - accuracy.md
  - Life: [life.md, life-options.md, life-duration.md, present-value.md]
  - Claims and ruin:
      [distributions.md, ruin.md, ruin-asymptotics.md, perpetuity.md, simulation.md, aggregate.md]
  - Studies: [calibration.md, sensitivities.md, sweeps.md, plots.md]
  - Without Python: [command.md, files.md]
  - Inside: [life-methods.md, ruin-methods.md, literature.md, benchmarks.md, architecture.md]
  - reference.md
