site_name: otfs-fast
theme: readthedocs
nav:
  - index.md
  - Get started:
      - install.md
      - upgrading.md
      - tutorial.md
      - paper.md
      - recipes.md
  - Build a link:
      - channels.md
      - pulses.md
      - motion.md
      - detectors.md
      - estimation.md
      - codes.md
      - nr.md
      - hardware.md
  - Add antennas and users:
      - antennas.md
      - arrays.md
      - users.md
  - Run a study:
      - campaigns.md
      - sensing.md
      - radio.md
  - Bring your own work:
      - your-channel.md
      - your-simulator.md
      - stages.md
      - other-simulators.md
  - Look something up:
      - conventions.md
      - methods.md
      - refusals.md
      - performance.md
      - reference.md
  - Change the library:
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
