"""`python -m tcamlab.testbed.cli`, which is the `tcamlab` command."""

from tcamlab.testbed.cli import main

main()
