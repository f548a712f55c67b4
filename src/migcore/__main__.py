from migcore.cli import main

main()
