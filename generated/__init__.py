# Written by `make regenerate`. Do not edit.
