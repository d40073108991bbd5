"""From an optimum to draws that stand for its uncertainty."""
