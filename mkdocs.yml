site_name: jaxeco
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
extra_css:
  - layout.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - tables
nav:
  - index.md
  - Tutorials:
      - tutorials/dippers.md
      - tutorials/crossbills.md
      - tutorials/cameras.md
      - tutorials/minke.md
      - tutorials/bobwhites.md
      - tutorials/warblers.md
      - tutorials/hoopoes.md
      - tutorials/geese.md
  - Using it:
      - choosing.md
      - reading-files.md
      - formulas.md
      - effects.md
      - fitting.md
      - results.md
      - uncertainty.md
      - warnings.md
      - recipes.md
      - plots.md
      - hardware.md
      - from-r.md
      - switching.md
  - Occupancy models:
      - models/occupancy.md
      - models/dynamic-occupancy.md
      - models/multistate-occupancy.md
      - models/time-to-detection.md
  - Models of counts:
      - models/counts.md
      - models/nmixture.md
      - models/site-nmixture.md
      - models/royle-nichols.md
      - models/removal.md
      - models/multinomial-nmixture.md
      - models/trend-nmixture.md
      - models/open-nmixture.md
      - models/availability.md
  - Distance sampling:
      - models/distance-sampling.md
      - models/detection-function.md
      - models/two-observers.md
  - Survival models:
      - models/cjs.md
      - models/multistate.md
      - models/capture-tests.md
      - models/recoveries.md
      - models/known-fate.md
      - models/nest-survival.md
  - Abundance from captures:
      - models/closed-capture.md
      - models/jolly-seber.md
      - models/pradel.md
      - models/robust-design.md
      - models/spatial-capture.md
      - models/animals-that-differ.md
  - Several species:
      - models/cooccurrence.md
      - models/community.md
      - models/richness.md
  - Integrated and own models:
      - joint.md
      - models/integrated-population.md
      - own-models.md
      - numpyro.md
      - distributions.md
  - About it:
      - performance.md
      - validation.md
      - limits.md
      - architecture.md
      - api.md
