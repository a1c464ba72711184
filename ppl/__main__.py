from ppl.cli.commands import run

run()
