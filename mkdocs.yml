# The manual as a site. `make site` builds it, and it can be read from a disk without a network.
site_name: medmatch
site_description: Structural estimation of medical labour markets
site_dir: build/site
use_directory_urls: false

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]
plugins: [search, offline]

hooks:
  - manual/site/notebooks.py  # before repository.py, which also mends the notebooks' links
  - manual/site/repository.py
  - manual/site/equations.py
  - manual/site/checks.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # as GitHub

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/match.md
      - tutorials/access.md
      - tutorials/shortage.md
      - tutorials/manuscript.md  # made from manuscript.ipynb
  - How to:
      - All models:
          - how-to/install.md
          - how-to/running.md
          - how-to/from-python.md
          - how-to/files.md
          - how-to/missing-values.md
          - how-to/formulas.md
          - how-to/input-checks.md
          - how-to/tables-and-maps.md
          - how-to/confidential-data.md
          - how-to/own-analyses.md
          - how-to/papers.md
      - Match model:
          - how-to/match-specification.md
          - how-to/pairs.md
          - how-to/match-estimation.md
          - how-to/match-analyses.md
          - how-to/match-describe.md
          - how-to/match-fit.md
          - how-to/match-dollars.md
          - how-to/match-policy.md
          - how-to/given-preferences.md
          - how-to/real-example.md
      - Access model:
          - how-to/access-specification.md
          - how-to/access-records.md
          - how-to/access-analyses.md
      - Shortage model:
          - how-to/shortage-specification.md
          - how-to/shortage-analyses.md
      - Clusters:
          - how-to/cluster.md
          - how-to/slurm.md
          - how-to/kubernetes.md
  - Methods:
      - methods/match.md
      - methods/match-analyses.md
      - methods/idiosyncratic-tastes.md
      - methods/priority.md
      - methods/shared-quality.md
      - methods/desirability.md
      - methods/access.md
      - methods/shortage.md
      - methods/replication.md
      - methods/references.md
  - Warnings:
      - warnings/index.md
      - warnings/input.md
      - warnings/match.md
      - warnings/order.md
      - warnings/match-analyses.md
      - warnings/access.md
      - warnings/shortage.md
      - warnings/running.md
  - Reference:
      - reference/commands.md
      - reference/job.md
      - reference/match-keys.md
      - reference/access-keys.md
      - reference/shortage-keys.md
      - reference/python.md
      - reference/run-folders.md
  - Accuracy and speed:
      - accuracy.md
      - benchmarks.md
  - Project:
      - architecture.md
      - repository/CHANGELOG.md
      - repository/CONTRIBUTING.md
