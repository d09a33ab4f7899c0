# `make docs` writes out/site, which opens from disk and needs no network. docs/site/hooks.py adds the README, the
# gallery, the API reference, and any page that `nav` lacks, under More.
site_name: jaxvol
site_dir: out/site
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site/hooks.py]

nav:
  - Start: [index.md, install.md, tutorial.md]
  - Guide:
      - Import the pricers: [pricing.md, contracts.md, swaps.md, simulation.md, populations.md, in-your-program.md]
      - Price in batches: [batch.md, risk.md, cli.md, service.md, devices.md]
      - Run calibration experiments:
          [chains.md, reshaping.md, calibration.md, using-a-fit.md, reports.md, day-after-day.md, studies.md, how-a-fit-runs.md]
  - Models: [models.md, clock-and-events.md, local-vol.md]
  - Add your own: [adding-a-model.md, adding-a-contract.md]
  - Examples: []
  - API: []
  - Project: [performance.md, results.md, bibliography.md, contributing.md]

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which needs the network
  icon: {logo: material/chart-bell-curve}
  palette: {primary: white, accent: blue}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site/style.css]
extra:
  generator: false
  polyfills: [site/iframe-worker.js]  # with this name, the offline plugin fetches none of its own

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {toc_depth: 3, permalink: true}

plugins:
  - search: {separator: '[\s\-,:!=\[\]()"`/.]+'}
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/site/hooks.py:Examples"]
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            members: false  # docs/site/reference.py lists them, each under its class's name
            separate_signature: true
            show_signature_annotations: true
            line_length: 90
            show_root_heading: true
            show_root_full_path: false
            show_labels: false
            show_source: false
            show_bases: false
