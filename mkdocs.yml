site_name: mixjax
site_description: Mixture Link regression for overdispersed data, in JAX
use_directory_urls: false # so that the built site also opens from a folder

theme:
  name: material
  font: false # fetch nothing
  features: [content.code.copy, navigation.footer]
extra_css: [style.css]
hooks: [docs/site_hooks.py]
exclude_docs: "*.py*"

nav:
  - Getting started: index.md
  - Tutorials:
      - Choosing and validating: choosing.md
      - Counts with zeros: zeros.md
      - Proportions: proportions.md
      - Groups: groups.md
      - Medical costs: positive.md
      - An interrupted time series: series.md
      - Hospital stays, by NUTS: nuts.md
      - From priors to a decision: workflow.md
      - Power: power.md
  - How to:
      - Model a rate: rates.md
      - Allow for outliers: outliers.md
      - Fit censored outcomes: censoring.md
      - Analyse a survey: surveys.md
      - Add groups, series and smooths: terms.md
      - Get a posterior sooner: importance.md
      - Plot and report a fit: plots.md
      - Save a fit: saving.md
      - Work from a shell: command.md
      - Run a simulation study: simulation.md
      - Use the model as JAX functions: jax.md
      - Check a sampler: sbc.md
      - Write a NumPyro model: numpyro.md
      - Use scikit-learn: sklearn.md
  - Explanation:
      - The model: model.md
      - How fits are made: inference.md
      - How select works: selection.md
      - Predictions and far tails: tails.md
      - Accuracy and jumps: numerics.md
      - How often intervals cover: calibration.md
      - How well select predicts: trial.md
      - How long it takes: performance.md
      - The paper, remade: paper.md
  - Reference:
      - Functions and limits: reference.md
      - Methods and links: methods.md
      - Data and formulas: data.md
      - Warnings: warnings.md
      - Coming from R: from-r.md
      - Compatibility: compatibility.md
      - Glossary: glossary.md
  - Developing:
      - A map of the code: developing/code.md
      - The kernels: developing/kernels.md
      - File formats: developing/formats.md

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
