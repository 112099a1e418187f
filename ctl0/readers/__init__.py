"""One reader for each file format. `file_formats` lists them and says how to add one."""
