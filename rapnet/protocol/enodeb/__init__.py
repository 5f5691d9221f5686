"""The eNodeB. `machine` has its rules and transitions, and `cell` joins its parts."""
