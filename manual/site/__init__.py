"""The hooks that MkDocs runs as it builds the site. mkdocs.yml lists them."""
