site_name: otfs-fast
theme: readthedocs
nav:
  - index.md
  - Start:
      - install.md
      - tutorial.md
      - recipes.md
      - conventions.md
      - refusals.md
  - The link:
      - channels.md
      - motion.md
      - pulses.md
      - detectors.md
      - estimation.md
      - codes.md
      - nr.md
      - antennas.md
      - arrays.md
      - hardware.md
  - Studies:
      - campaigns.md
      - sensing.md
      - radio.md
      - paper.md
  - Your own work:
      - your-channel.md
      - your-simulator.md
      - stages.md
      - other-simulators.md
  - Reference:
      - methods.md
      - performance.md
      - reference.md
      - architecture.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences:
      custom_fences:  # as GitHub writes displayed equations
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic, tag: div}
extra_css:
  - style.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            heading_level: 3
            filters: ["!^_"]
