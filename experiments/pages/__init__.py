"""The figures of each page of the docs, in a module of its name. See write_docs.py."""
