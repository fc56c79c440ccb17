//! Inputs and system limits that could exhaust memory, time or threads.
