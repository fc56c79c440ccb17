"""`python -m corroborate`, which is the `corroborate` command."""

import importlib.metadata

from corroborate._command import main

if __name__ == "__main__":
    # Further ranks need a program that can be run, so they are started by the wheel's script.
    files = importlib.metadata.files("corroborate-crowd") or []
    main(next((str(file.locate()) for file in files if file.name == "corroborate"), None))
