from mpbayes.cli import run

run()
