site_name: structmdp
theme:
  name: readthedocs
  highlightjs: false # so that the pages load nothing from elsewhere
  navigation_depth: 3
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.arithmatex: # marks the maths, which the hooks turn into MathML
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., verify, figures]
          options:
            preload_modules: [mdp_core, mdp_verify, mdp_figures]
            extensions: [docs/public_names.py]
            heading_level: 3
            line_length: 96
            members: false # only those that the page lists are promised
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - A whole paper: how-to/whole-paper.md
  - Guarantees: guarantees.md
  - Glossary: glossary.md
  - Model and solve:
      - how-to/models.md
      - how-to/factored-mdps.md
      - how-to/solve.md
      - how-to/truncation.md
      - how-to/stochastic-shortest-path.md
      - how-to/continuous-time.md
      - how-to/constrained-mdps.md
      - how-to/pomdps.md
      - how-to/weakly-coupled-mdps.md
      - how-to/restless-bandits.md
      - how-to/compare-policies.md
      - how-to/comparison-figures.md
      - how-to/many-arms.md
      - how-to/distributions.md
      - how-to/learning.md
  - Check and prove:
      - how-to/check-structure.md
      - how-to/claims.md
      - how-to/prove.md
      - how-to/formulas.md
      - how-to/sensitivity.md
  - Run and report:
      - how-to/sweeps.md
      - how-to/figures-and-reports.md
      - how-to/saved-results.md
      - how-to/other-tools.md
      - how-to/mpi-and-memory.md
  - Methods:
      - methods/value-and-policy-iteration.md
      - methods/policy-evaluation.md
      - methods/exact-arithmetic.md
      - methods/structure-aware.md
      - methods/lyapunov-bounds.md
      - methods/pomdp-bounds.md
      - methods/whittle-index.md
      - methods/lagrangian-relaxation.md
      - methods/simulation.md
      - methods/structural-checks.md
      - methods/proofs.md
      - methods/written-proofs.md
      - methods/average-cost.md
      - methods/any-system.md
      - methods/formulas.md
  - Built-in models:
      - papers/packet-sizes.md
      - papers/costly-channels.md
      - papers/heterogeneous-channels.md
      - papers/channel-aware.md
      - papers/correlated-sources.md
      - classics.md
  - Reference:
      - api.md
      - formats.md
      - benchmarks.md
      - scoreboard.md
      - architecture.md
