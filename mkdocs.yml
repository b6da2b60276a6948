site_name: mixjax
site_description: Mixture Link regression for overdispersed data, in JAX
use_directory_urls: false # so that the built site also opens from a folder

theme:
  name: material
  font: false # fetch nothing
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
hooks: [docs/site_hooks.py]
exclude_docs: "*.py*"

nav:
  - Getting started: index.md
  - Worked analyses:
      - Choosing and validating: choosing.md
      - Counts with zeros: zeros.md
      - Proportions: proportions.md
      - Groups: groups.md
      - Medical costs: positive.md
      - Hospital stays, by NUTS: nuts.md
      - From priors to a decision: workflow.md
      - An interrupted time series: series.md
      - Power: power.md
  - Guide:
      - The model: model.md
      - Random terms and smooths: terms.md
      - Censoring and surveys: censoring.md
      - Importance sampling: importance.md
      - Limits and far tails: tails.md
      - Data and formulas: data.md
      - Reading warnings: warnings.md
      - Plots and the report: plots.md
      - The command: command.md
      - Saved fits: saving.md
      - Simulation studies: simulation.md
      - The model as JAX functions: jax.md
      - Simulation-based calibration: sbc.md
      - Your own NumPyro model: numpyro.md
      - scikit-learn: sklearn.md
      - Coming from R: from-r.md
  - Methods and evidence:
      - How fits are made: inference.md
      - Numerics: numerics.md
      - Calibration: calibration.md
      - The trial of select: trial.md
      - Performance: performance.md
      - The paper: paper.md
  - Look up:
      - Reference: reference.md
      - Glossary: glossary.md
      - A map of the code: code.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
