from coatwave.cli import main

main()
