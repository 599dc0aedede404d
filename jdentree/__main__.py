from jdentree.cli import launch

launch()
