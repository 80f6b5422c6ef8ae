from pfdf.cli import main

main()
