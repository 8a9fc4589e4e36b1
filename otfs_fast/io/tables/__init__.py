"""From a file to the columns of a tap table: cells, then titles, then the table among them."""
