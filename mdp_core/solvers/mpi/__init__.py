"""One solve on several machines, through MPI."""
