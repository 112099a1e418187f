"""Lab scanners, which write a settings file and one picture for each view.

Each maker's module is a reader, as `file_formats` describes, and also offers ``find_views(settings)``.
"""
