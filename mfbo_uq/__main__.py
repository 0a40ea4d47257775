from mfbo_uq.cli import main

main(prog_name="mfbo-uq")
