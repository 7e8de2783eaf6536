"""The mathematics: gains, steps, monitors and the compiled kernel. No I/O, no asyncio."""
