"""Tables: their columns, their cells, and how numbers and dates are spelled."""
