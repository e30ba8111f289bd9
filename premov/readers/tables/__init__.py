"""Parsing CSV and spreadsheet tables of any content into named columns."""
