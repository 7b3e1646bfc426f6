root: docs/index
subtrees:
  - caption: Start
    entries:
      - file: docs/choosing
      - file: docs/from-find-map
      - file: docs/from-mesmer
      - file: docs/trust
  - caption: Tutorials
    entries:
      - file: notebooks/1-quick-start
      - file: notebooks/2-global-grid
      - file: notebooks/3-stations
      - file: notebooks/4-posterior-checks
      - file: notebooks/5-your-own-model
      - file: notebooks/6-rain-and-extremes
      - file: notebooks/7-seasons
      - file: notebooks/8-hierarchical
      - file: notebooks/9-attribution
  - caption: How to
    entries:
      - file: docs/emulate
      - file: docs/checking
      - file: docs/return-levels
      - file: docs/attribute
      - file: docs/generate-weather
      - file: docs/impose-change
      - file: docs/prediction
      - file: docs/figures
      - file: docs/saving
      - file: docs/command-line
  - caption: Guides
    entries:
      - file: docs/data
      - file: docs/models
      - file: docs/margins
      - file: docs/seasons
      - file: docs/combinations
      - file: docs/uncertainty
      - file: docs/posteriors
      - file: docs/own-models
      - file: docs/hierarchical
      - file: docs/new-rows
      - file: docs/how-steps-run
      - file: docs/large-data
  - caption: Background
    entries:
      - file: docs/method
      - file: docs/performance
      - file: docs/benchmark-data
      - file: docs/paper
      - file: docs/glossary
  - caption: Reference
    entries:
      - file: docs/api
      - file: docs/saved-format
      - file: docs/architecture
      - file: docs/contributing
