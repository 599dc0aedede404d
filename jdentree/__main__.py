from jdentree.cli.main import launch

launch()
