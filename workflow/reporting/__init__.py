"""The sections of a fit's report. `dynzoo/report.py` puts them in order."""
