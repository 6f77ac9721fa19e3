"""``python -m lobatto`` is the ``lobatto`` command."""

from lobatto.cli import main

if __name__ == "__main__":
    main()
