# The manual as a site: ./run pip install -e '.[docs]' && ./run mkdocs build
site_name: dnaspde
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site.py]

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: '#' }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

not_in_nav: examples/*
nav:
  - Home: index.md
  - Start: [tutorial.md, install.md, container.md, gallery.md, upgrading.md]
  - Guide:
      [choosing.md, parameters.md, meshes.md, data.md, tables.md, fitting.md, workflows.md,
       priors.md, output.md, parallel.md]
  - Coming from: [GSTools: from-gstools.md, hIPPYlib: from-hippylib.md, R-INLA: from-inla.md]
  - Reference: [python.md, api.md, command-line.md, limits.md]
  - Background: [method.md, accuracy.md, performance.md, paper.md]
  - Maintaining: [architecture.md, contributing.md]
