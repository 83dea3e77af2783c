"""Run the command line as ``python -m ubtree_tools``."""

from ubtree_tools.cli import main

if __name__ == "__main__":
    main(prog_name="ubtree")
