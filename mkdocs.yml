site_name: forestall
use_directory_urls: false
theme: {name: material, font: false, features: [navigation.sections, content.code.copy]}
hooks: [docs/hooks.py]
exclude_docs: "hooks.py\ntimelines.py\n__pycache__"
validation: {anchors: warn, omitted_files: warn}
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/hooks.py:Constructors]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_options: {returns_named_value: false, returns_multiple_items: false}
nav:
  - index.md
  - Start: [guide.md, tutorial.md, glossary.md]
  - Models:
      - models/index.md
      - models/delay_time.md
      - models/plant.md
      - models/hidden_failure.md
      - models/safety.md
      - models/replacement.md
      - models/wear_monitoring.md
      - models/condition_based.md
      - models/rule.md
      - models/alarm.md
      - models/multi_state.md
      - models/graded.md
  - Topics: [optimising.md, laws.md, degradation.md, fitting.md, life_data.md, fitting_wear.md, fitting_grades.md, studies.md, saving.md, jax.md]
  - Speed and limits: [performance.md, limits.md]
  - Extending: [own_model.md, architecture.md]
  - Reference:
      - api/models.md
      - api/inputs.md
      - api/policies.md
      - api/results.md
      - api/laws.md
      - api/degradation.md
      - api/fitting.md
      - api/studies.md
      - api/plot.md
      - api/base.md
