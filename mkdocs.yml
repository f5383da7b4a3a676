site_name: dtprob
site_description: Probabilistic models of video textures
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site.py]
validation: {links: {anchors: warn}, nav: {omitted_files: warn}}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
  palette: {primary: deep orange, accent: deep orange}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials: [tutorial-editor.md, tutorial-researcher.md, tutorial-programmer.md]
  - Using it: [extend.md, detect.md, choosing.md, command-line.md, media.md, outputs.md]
  - Models: [stitched.md, dynamic-texture.md, layered-textures.md, mixture.md, multiscale.md, periodic.md, appearance.md, tree-merging.md]
  - Building models: [inference.md, numpyro.md, parts.md]
  - Reference: [api.md, reference.md, model-files.md, scaling.md, benchmarks.md, architecture.md]
