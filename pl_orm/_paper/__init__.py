"""The paper's guarantees, and those of its applications that need a function."""
