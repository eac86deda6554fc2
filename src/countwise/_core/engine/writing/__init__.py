"""Writing files whole or not at all, whatever stops the run. The command and ``io`` share it."""
