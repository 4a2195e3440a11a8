"""How each command's result is laid out, for the command line and the service alike. A module has its command's name.

It defines `summary(result, job) -> Summary`, for the web page. It may define `sheets(result)`, the named tables of a
workbook or of CSV files, which by default flatten the result. It defines `report(result, job)`, the HTML report, or
else the `TITLE` of a report that holds the summary and the inputs.
"""
