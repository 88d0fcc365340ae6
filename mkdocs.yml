site_name: FormulaZero
site_description: Head-to-head autonomous racing at 1/10 scale
strict: true
use_directory_urls: false  # so that site/index.html works with no server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference/generate.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is loaded from other sites
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: black}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: black}

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            line_length: 80

nav:
  - Home: index.md
  - quick-start.md
  - Tutorials:
      - tutorials/driver.md
      - tutorials/map.md
      - tutorials/policy.md
      - tutorials/car.md
  - Guides:
      - environment.md
      - tracks.md
      - vehicle-files.md
      - rendering.md
      - from-f1tenth-gym.md
      - drivers.md
      - ros.md
      - replays.md
      - tournaments.md
      - workers.md
      - toolkit.md
      - real-car.md
      - reinforcement-learning.md
      - aadapt.md
  - Concepts:
      - glossary.md
      - rules.md
      - simulator.md
      - racelines.md
      - perception.md
      - control.md
      - architecture.md
  - Built-in drivers:
      - classic-drivers.md
      - formulazero.md
      - rivals.md
  - Results:
      - speed.md
      - experiments.md
  - Reference:
      - reference/commands.md
      - reference/drivers.md
      - f0_gym: reference/f0_gym.md
      - f0_gym.toolkit: reference/toolkit.md
      - f0_gym.compat: reference/compat.md
      - f0_agents: reference/f0_agents.md
      - f0_train: reference/f0_train.md
      - car-link.md
