from ppl.front.cli import main

main(prog_name="ppl")
