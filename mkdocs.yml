site_name: pyomo-ocp
site_description: Optimal control of Pyomo.DAE processes, checked by simulation
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [tables.css]

theme:
  name: readthedocs
  navigation_depth: 2

markdown_extensions:
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            filters: ["!^_", "!^(add_component|deviations|members|mesh_settings|planner|resolve|solve|title)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false

nav:
  - Home: index.md
  - A first study: first-study.md
  - Formulate:
      - processes.md
      - problems.md
      - phases.md
      - integers.md
      - switches.md
      - delays.md
      - tables.md
      - adopting.md
  - Solve:
      - methods.md
      - solving.md
      - check.md
      - search.md
      - troubleshooting.md
      - comparing.md
      - cluster.md
      - discretize.md
      - pyomo-solver.md
  - Control and estimate:
      - control.md
      - batch-control.md
      - estimation.md
      - fitting.md
      - sindy.md
      - data.md
  - Work with results:
      - command-line.md
      - notebooks.md
      - saving.md
  - Gallery:
      - Overview: studies/index.md
      - studies/van-der-pol.md
      - studies/plug-flow.md
      - studies/fed-batch.md
      - studies/batch-recipe.md
      - studies/heat-pump.md
      - studies/idaes-cstr.md
      - studies/reactors.md
      - studies/flow-heater.md
      - studies/vgf.md
      - studies/wafer.md
      - studies/czochralski.md
      - studies/floating-zone.md
      - studies/floating-zone-camera.md
  - Reference:
      - reference/core.md
      - reference/solving.md
      - reference/control.md
      - reference/library.md
      - reference/camera.md
  - About:
      - benchmarks.md
      - architecture.md
      - licences.md
