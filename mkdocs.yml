site_name: jaxcens
site_description: Simulate, fit and design progressively censored life tests in JAX
docs_dir: build/docs  # which docs/site.py fills

theme:
  variant: classic
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site.py]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            # Constructors are made from the fields at run time, where the tests check their `Args`.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Start:
      - walkthrough.md
      - budget.md
      - field.md
      - examples.md
      - compatibility.md
  - Analyse:
      - analysing.md
      - intervals.md
      - bayes.md
      - models.md
      - files.md
      - commands.md
      - reports.md
  - Plan and study:
      - planning.md
      - designing.md
      - gradients.md
      - studies.md
      - extending.md
  - Look up:
      - families.md
      - limits.md
      - benchmarks.md
      - papers.md
  - Reference:
      - All names: reference.md
      - api/lifetimes-plans-and-data.md
      - api/inference.md
      - api/exact-results.md
      - api/studies-and-designs.md
      - api/plots.md
  - Maintain:
      - contributing.md
      - architecture.md
