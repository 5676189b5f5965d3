from meanfield.cli.main import main

main()
