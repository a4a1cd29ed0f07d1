from msmpc.cli import main

main()
