# `make docs` builds the manual into site_dir. It opens from the disk, and fetches nothing from other hosts.
site_name: starris
site_description: A reinforcement-learning benchmark for links through a STAR-RIS
site_dir: build/manual
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

nav:
  - Guides:
      - index.md
      - your_own_scene.md
      - your_own_problem.md
      - recipes.md
      - your_own_system.md
      - system_recipes.md
      - assisted.md
      - your_own_method.md
      - your_own_channels.md
      - no_channel_knowledge.md
      - flight.md
  - Reference:
      - model.md
      - environment.md
      - tasks.md
      - multi_user.md
      - per_element.md
      - trace_files.md
      - site.md
      - baselines.md
      - agents.md
      - scoring.md
      - sweeps.md
      - api.md
      - docstrings.md
  - Figures:
      - results.md
      - speed.md
      - reproduce.md
  - How it works:
      - oracles.md
      - networks.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstring_layout.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^(arrays|cells|expected_layers|following|get_distribution|leading_axes|outside_training|zeros)$"]
            inherited_members: [configure, encode_action, decode_action, decode_controls, decode_observation]
            members_order: __all__
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
