from ppl.front.cli import run

run()
