# scripts/site builds the manual from this.
site_name: upo-jax
site_dir: build/site
use_directory_urls: false
theme: readthedocs
hooks: [scripts/site_hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: [dim, name, params, with_params]
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
nav:
  - Start: index.md
  - examples.md
  - Systems:
      - systems.md
      - flows.md
      - symmetries.md
      - impacts.md
      - large.md
      - delays.md
      - fitting.md
  - Finding orbits:
      - searching.md
      - scans.md
      - verification.md
      - proofs.md
  - Using orbits:
      - geometry.md
      - analysis.md
      - plots.md
      - files.md
  - Long runs:
      - devices.md
      - sweeps.md
      - clusters.md
      - performance.md
      - results/benchmarks.md
  - Background:
      - paper.md
      - architecture.md
  - reference.md
