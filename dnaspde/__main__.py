from dnaspde.cli import main

main()
