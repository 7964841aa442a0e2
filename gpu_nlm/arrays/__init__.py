"""The caller's arrays: borrowing them, naming their axes, sampling them and handing back."""
