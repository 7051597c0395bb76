"""Write a problem in cvxpy once, fill in its numbers at each step, and solve it. Knows no grids."""
