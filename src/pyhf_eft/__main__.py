"""``python -m pyhf_eft`` is the ``pyhf-eft`` command."""

from pyhf_eft.cli import main

if __name__ == "__main__":
    main(prog_name="pyhf-eft")
