"""What only the simulator and the emulator may see."""
