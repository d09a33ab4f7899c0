# `make docs` writes out/site. docs/hooks.py adds the README, the API reference and any page that `nav` lacks.
site_name: jaxvol
site_dir: out/site
use_directory_urls: false  # so that the site also opens from disk
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Guide: [chains.md, models.md, calibration.md, day-after-day.md, using-a-fit.md, pricing.md]
  - Reference: [api.md, bibliography.md, contributing.md]

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # which needs the network; Pygments colours the code
  navigation_depth: 3
extra_css: [code.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:Examples"]
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
