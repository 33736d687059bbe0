from tcamlab.testbed.cli import main

main()
