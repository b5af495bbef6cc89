"""Remakes the manual's figures and tables from the study files in docs/studies.

A *part* runs studies, and writes its rows of a CSV file in docs/tables and its pictures in
docs/figures. A *table* of a page is laid out from those CSV files alone, so one part can be
remade without the data of the others. Each module has the `PARTS` and `TABLES` of one subject.
"""
