"""The functions behind `import rapnet`, and behind the commands.

Each imports its machinery when called, so that a UE process loads none of it.
"""
