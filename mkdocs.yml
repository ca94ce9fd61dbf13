site_name: icpolars
site_description: Interval-censored survival analysis in Polars and DuckDB
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
hooks: [docs/hooks.py]
extra_css: [manual.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - A first analysis: index.md
  - install.md
  - Worked studies:
      - studies/trial.md
      - studies/cohort.md
      - studies/warehouse.md
  - Data:
      - intervals.md
      - visits.md
      - files.md
      - simulation.md
  - Curves and tests:
      - curves.md
      - smooth.md
      - charts.md
      - tests.md
      - more-tests.md
      - shares.md
  - Trials:
      - report.md
      - conventional.md
      - informative-visits.md
      - planning.md
  - Models:
      - regression.md
      - changing-covariates.md
      - splines.md
      - cure.md
      - frailty.md
      - adjusted.md
      - weights.md
      - bayes.md
      - doubly.md
  - Several events:
      - illness-death.md
      - competing.md
      - bivariate.md
  - Many studies:
      - pooling.md
      - sql.md
      - large-tables.md
      - spark.md
  - Methods:
      - methods.md
      - methods/curves.md
      - methods/smooth.md
      - methods/tests.md
      - methods/more-tests.md
      - methods/regression.md
      - methods/changing.md
      - methods/spline-cure.md
      - methods/frailty.md
      - methods/adjusted.md
      - methods/bayes.md
      - methods/doubly.md
      - methods/illness-death.md
      - methods/competing.md
      - methods/informative-visits.md
  - Look up:
      - reference.md
      - coming-from.md
      - validation.md
      - performance.md
      - limits.md
      - upgrading.md
      - architecture.md
