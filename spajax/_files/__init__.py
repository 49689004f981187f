"""Reading plants and networks, saving and loading designs, and export to C and MATLAB."""
