"""Decides which application some traffic counts as, and finds the faults of a catalogue. Nothing here does I/O.

The catalogue is all applications with their PFDs. docs/matching.md describes the behaviour. Start reading at `match.py`
for `pfdf match`, and at `check.py` for `pfdf check`, which searches for overlapping, invalid and overly broad rules.

Reading the entries of a PFD:

- `pfds` has the types of a PFD and of its lists.
- `patterns` reads a domain name or a URL as a literal, a glob or a regular expression.
- `flow_ends` tells the server's end of a flow description from the UE's.
- `names` normalises host names and paths, and knows which names are public suffixes.

Matching:

- `traffic` holds what is known of some traffic, and `match` compares that with PFDs and ranks the matches.
- `index` narrows a catalogue down to what could match. `matcher` joins an index to `match`.

Checking:

- `check` runs all checks, and `findings` has their result.
- `rule_findings` judges each entry by itself, with `validity` and `anchoring`.
- `claims` turns PFDs into `spans`. `overlaps` finds those that meet, and `containment` tells whether one application's
  include all of another's.

Limiting what an AF may provision:

- `vetting` decides. `confinement` proves that a PFD stays within the AF's own.
- `dialects` has other engines' readings of an expression, and `repairs` guesses what a refused entry should have been.

Regular expressions:

- `regex_engine` runs them, and limits the time that one request may spend on them. `regex_syntax` parses them.
- `regexes` derives examples and required text, and `automata` reasons about all that an expression matches.
"""
