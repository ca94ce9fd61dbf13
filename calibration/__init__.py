"""Long seeded simulations of size, bias and coverage."""
