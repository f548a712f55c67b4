"""From a folder of tables to counts on the study's zones."""
