site_name: cpjax
site_description: Bayesian change-point analysis of failure data in JAX
site_dir: build/site
use_directory_urls: false  # so that the pages also open straight from the disk

theme:
  name: material
  font: false  # the theme's own fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
extra_css: [site/style.css]
exclude_docs: |
  *.py
  __pycache__

hooks: [docs/site/formulas.py, docs/site/pages.py]
watch: [README.md, CHANGELOG.md, cpjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-_.,:=()]+'  # so that a part of a name such as lifted_jump is found
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_", "!^tree_(un)?flatten$"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Fit data:
      - From a log to a decision: guide.md
      - default-model.md
      - data.md
      - files.md
      - priors.md
      - fits.md
      - analysis.md
      - bunching.md
      - arviz.md
  - Run experiments:
      - sweeps.md
      - jax.md
      - findings.md
  - Write kernels and likelihoods:
      - new-likelihood.md
      - new-move.md
      - new-model.md
      - likelihoods.md
      - kernels.md
      - checks.md
      - method.md
  - Benchmark: benchmarks.md
  - Models:
      - segments: segments.md
      - hierarchical, dynamic, spike-slab: per-failure.md
      - binary-segmentation, trend: binary-segmentation.md
      - hazard: hazard.md
      - two-stage, lag-regression: two-stage.md
      - hmm, hmm-em: hmm.md
      - self-exciting: self-exciting.md
      - growth.md
      - nhpp-growth: nhpp-growth.md
      - errata.md
  - Reference:
      - reference.md
      - Modules:
          - api/cpjax.md
          - api/cpjax.data.md
          - api/cpjax.analysis.md
          - api/cpjax.sweeps.md
          - api/cpjax.kernels.md
          - api/cpjax.partition.md
          - api/cpjax.priors.md
          - api/cpjax.likelihoods.md
          - api/cpjax.settings.md
          - api/cpjax.models.md
          - api/cpjax.models.segments.md
          - api/cpjax.checks.md
          - api/cpjax.bench.md
          - api/cpjax.plots.md
      - commands.md
      - bibliography.md
      - CHANGELOG.md
      - contributing.md
      - architecture.md
