from socp_ems.cli import main

main()
