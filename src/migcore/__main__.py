from migcore._launch import launch

launch()
