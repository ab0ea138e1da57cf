# `scripts/site` builds this into build/site. Any warning fails the build.
site_name: mufasa_torch
site_description: Multi-fidelity adaptive sampling for GPyTorch and BoTorch
site_dir: build/site
strict: true
hooks: [scripts/manual/hooks.py]

# index.md is the README. It, notebooks/, api/ and the listings of files are made by the hooks.
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-botorch.md
      - tutorial-python.md
      - tutorial-spreadsheet.md
      - tutorial-solver.md
      - from-botorch.md
      - Notebooks:
          - notebooks/botorch_loop.md
          - notebooks/global_fitting.md
          - notebooks/batched_replicates.md
          - notebooks/bracket.md
  - How to:
      - On tensors:
          - guide.md
          - extending.md
      - Campaigns:
          - campaigns.md
          - knobs.md
          - goals.md
          - constraints.md
          - bad-results.md
          - revising.md
          - saving.md
          - plots.md
          - files.md
          - scale.md
      - Running:
          - running.md
          - solvers.md
      - studies.md
      - troubleshooting.md
  - Method:
      - method.md
      - model.md
      - rule.md
      - glossary.md
      - results.md
  - Reference:
      - reference.md
      - api/models.md
      - api/acquisition-functions.md
      - api/steps-and-loops.md
      - api/campaigns.md
      - api/files.md
      - api/studies.md
      - api/plots.md
      - api/commands.md
      - api/study-file.md
      - limits.md
      - contributing.md
not_in_nav: /listings/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/layers-triple }
  palette: { primary: blue grey, accent: blue }
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
extra:
  generator: false
  # Without a script of this name, the offline plugin would fetch one from the network.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: true, warn_missing_types: false }
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 72
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
