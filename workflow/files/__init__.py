"""Users' files: price tables as providers publish them, and saved fits."""
