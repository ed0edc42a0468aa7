"""Files and other tools' formats, in and out. `file_formats` has the table of model files."""
