site_name: dynzoo
theme:
  name: mkdocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: true
            force_inspection: true
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Choosing a model: index.md
  - Models:
      - Dynamic linear models: models/linear.md
      - Stochastic volatility: models/volatility.md
      - Factor models: models/factors.md
      - Combined models: models/combined.md
      - Multiregression: models/multiregression.md
      - Common states: models/coupled.md
  - Using them:
      - Samplers: samplers.md
      - Diagnostics: diagnostics.md
      - Portfolios and back-tests: portfolios.md
      - Files: files.md
      - Scaling out: scaling.md
      - Coming from R: from-r.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Architecture: architecture.md
