from pathgauge.cli.main import main

main()
