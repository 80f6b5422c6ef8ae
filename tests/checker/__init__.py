"""The program behind `make conformance`: checks a running pfdf against one folder of 3GPP's OpenAPI files.

- `files.py`: what the files define, and whether one message agrees with them.
- `scenario.py`: plays an AF and SMFs that use every operation and get every notification.
- `report.py`: collects the outcome for each of those, and writes the table and the verdict.
- `run.py`: starts pfdf on the files, and puts the three together.
"""
