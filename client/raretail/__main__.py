from raretail.cli import main

main()
