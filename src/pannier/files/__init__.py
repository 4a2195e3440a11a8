"""Files as people save them: documents and tables in, tables out."""
