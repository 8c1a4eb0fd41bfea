from promsync.cli.main import main

main()
